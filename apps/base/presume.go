package base

import (
	"time"

	"spoofgate/bgp"
)

// Own returns the terms of this AS's invocations that are neither revoked nor expired.
func (a *App) Own(now time.Time) (list []bgp.Terms) {
	for _, inv := range a.own.live(func(o *ownInvocation) bool { return o.terms.Expiry().After(now) }) {
		list = append(list, inv.terms)
	}
	return list
}

// Fails reports whether the rules speak against a packet, whose marks are read by
// mark. Where no settled invocation covers it, nobody owes it a mark, so it fails only
// by those rules of the victim chain that do not ask who deploys.
func (a *App) Fails(now time.Time, p Packet, mark func(bgp.Carrier) uint32) bool {
	if g, _ := a.open.Lookup(p.Destination); g.part != nil {
		if phase := a.describe(now, g.part).Phase; phase == Enforcing || phase == Monitoring {
			p.Mark = mark(g.part.terms.Carrier)
			return !a.Explain(now, p).Rule.Pass
		}
	}
	src, routed := a.sources.Lookup(p.Source)
	if !routed {
		src = &source{}
	}
	carrier := a.Carrier
	if p.Source.Is6() {
		carrier = bgp.FlowLabel
	}
	facts := a.portFacts(p.Port, carrier) | src.facts(p.Port.ID, carrier)
	if a.excepted(p) {
		facts |= Excepted
	}
	if facts&Routed != 0 && (facts&NeighborDeploys != 0 || facts&LegacyOrigin == 0) {
		facts |= MarkAccepted // it may well have one, once it is asked for
	}
	return !Judge(bgp.VictimChain, facts).Pass
}
