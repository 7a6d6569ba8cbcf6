package controller

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"spoofgate/apps/base"
	"spoofgate/bgp"
	"spoofgate/internal/ovstest"
	"spoofgate/internal/pipeline"
)

func nth(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 0x80 + byte(n>>8), byte(n)}), 48)
}

// hearTable announces adjacent prefixes whose origin deploys, from a legacy provider.
func (r *rig) hearTable(size int) {
	rng := rand.New(rand.NewPCG(5, 6))
	for n := range size {
		r.hear("provider", nth(n), modelOrigin, linksFor(rng, nth(n), modelOrigin))
	}
	r.atRest()
}

func (r *rig) forgeryPasses(source netip.Addr) bool {
	return visits(r.trace(flow(r.neighbor("provider").Port, "udp", source, addr("2001:db8:1::80"))), pipeline.Route)
}

func TestFlowsForEachPrefix(t *testing.T) {
	t.Parallel()
	const size = 4096 // more than one step of a rotation
	for chain, want := range map[bool]int{true: size + 1, false: 2} {
		r := newRig(t, network+fmt.Sprintf("base: {settle: 100ms, source_chain: %v}", chain))
		before := r.status().Switches[0].Flows
		if r.hearTable(size); r.status().Switches[0].Flows-before != want {
			t.Errorf("source_chain %v: %d flows, want %d", chain, r.status().Switches[0].Flows-before, want)
		}
		last := func() bgp.Link {
			attr, _ := bgp.DecodeAttribute(r.speaker.announced(nth(size - 1)).Attribute)
			link, _ := attr.Link(bgp.FlowLabel)
			return link
		}
		link := last()
		if (link.Last == 64500) != chain || link.First != modelOrigin {
			t.Errorf("source_chain %v: announced %+v", chain, link)
		}
		if r.raw("POST", "/v1/key/rotate", "Bearer "+token, ""); chain {
			ovstest.Eventually(t, "the rotation to reach the last route", func() bool { return last() != link })
		}
		control := r.forgeryPasses(nth(9).Addr())
		r.invoke("2001:db8:1::/48")
		if r.atRest(); !control || r.forgeryPasses(nth(9).Addr()) {
			t.Errorf("source_chain %v: the forgery is not told from the control", chain)
		}
		r.stop()
	}
}

func TestOverTheFlowBudgetSourcesPassAndAnAlarmStands(t *testing.T) {
	t.Parallel()
	const settings = "base: {settle: 100ms}\nsav: {tolerance: 1s, ports: [{port: up, urpf: loose, invalid: drop}]}\nopenflow: {flow_budget: %d}"
	r := newRig(t, network+fmt.Sprintf(settings, 0))
	r.invoke("2001:db8:1::/48")
	r.hearTable(1)
	budget := r.status().Switches[0].Flows + 200
	r.reload(network + fmt.Sprintf(settings, budget))
	check := func(when string, over bool) {
		t.Helper()
		ovstest.Eventually(t, when, func() bool { r.atRest(); return r.hasProblem(problemBudget) == over })
		r.atRest()
		for _, source := range []netip.Addr{nth(0).Addr(), addr("2001:db8:7::1")} { // the second has no route
			if r.forgeryPasses(source) != over {
				t.Errorf("%s: %s passes: %v", when, source, !over)
			}
		}
		if flows := r.status().Switches[0].Flows; flows > budget || r.forgeryPasses(addr("2001:db8:1::7")) {
			t.Errorf("%s: %d flows of %d, or our own source passes", when, flows, budget)
		}
	}
	check("within the budget", false)
	r.hearTable(600)
	if check("over it", true); !strings.Contains(r.metrics(), `problem{kind="flow_budget"} 1`) {
		t.Error("no metric")
	}
	for n := 100; n < 600; n++ {
		r.hear("provider", nth(n), 0, bgp.Attribute{})
	}
	check("within it again", false)
}

func TestMarksBeyondTheSlotsAreAcceptedToo(t *testing.T) {
	t.Parallel()
	r, source := newRig(t, network), pfx("2001:db8:8000::/48")
	r.raw("POST", "/v1/invocations", "Bearer "+token, `{"prefix": "2001:db8:1::/48", "chain": "source"}`) // so that marks linger
	rng := rand.New(rand.NewPCG(7, 8))
	var marks []uint32
	for range pipeline.Slots + 3 {
		attr := linksFor(rng, source, modelOrigin)
		r.hear("provider", source, modelOrigin, attr)
		marks = append(marks, base.Mark(attr.Links[0].Value, bgp.FlowLabel))
	}
	ovstest.Eventually(t, "the switch", func() bool { return r.status().Switches[0].Synced })
	reason := func(mark uint32) string {
		return submatch(reasonPattern, r.trace(flow(r.neighbor("provider").Port, "udp", source.Addr(), addr("2001:db8:1::80"))+fmt.Sprint(",ipv6_label=", mark)))
	}
	for i, mark := range marks {
		if reason(mark) != reason(marks[0]) || reason(mark^1<<i) == reason(mark) {
			t.Errorf("mark %d of %v has reason %s, and a wrong one %s", i, marks, reason(mark), reason(mark^1<<i))
		}
	}
}
