package config

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"spoofgate/apps/itrace"
	"spoofgate/internal/samples"
)

// Samples describes the sFlow collector, which runs if an app needs it.
type Samples struct {
	Listen   string
	MaxRate  int
	Insecure bool
}

// ITrace is the configuration of iTrace.
type ITrace struct {
	itrace.Settings
	// KeyFiles has the files of each partner's Keys.
	KeyFiles map[uint32][]string
	// Elsewhere are the neighbours that the configuration has no session with.
	Elsewhere []uint32
}

func (r *reader) readITrace(top object) {
	o, s := top.get("samples").object("", "listen", "max_rate", "insecure"), &r.cfg.Samples
	s.Listen, s.MaxRate = or(o.get("listen"), "127.0.0.1:6343", tcpAddress), or(o.get("max_rate"), samples.DefaultMaxRate, number(1, 100_000))
	s.Insecure = exposure(o, s.Listen, false, "sFlow has no authentication, so whoever reaches it can forge samples", "listen on loopback")
	if _, given := top.values["itrace"]; !given {
		return
	}
	at, as := top.get("itrace"), r.cfg.AS
	if r.cfg.Inline != nil {
		at.fail("iTrace does not run in inline mode")
	}
	o = at.object("", "addresses", "partners", "partners_only", "other_neighbors", "window", "min_reports", "silent_reports", "max_rate", "relay_rate", "max_flows")
	t := &ITrace{KeyFiles: map[uint32][]string{}, Settings: itrace.Settings{
		AS: as.Number, Prefixes: as.Prefixes, Origins: maps.Clone(r.cfg.Guard.Origins), PartnersOnly: or(o.get("partners_only"), false, boolean),
		Window:     or(o.get("window"), 5*time.Minute, duration(time.Second, 24*time.Hour, false)),
		MinReports: or(o.get("min_reports"), 3, number(1, 1000)), SilentReports: or(o.get("silent_reports"), 20, number(1, 100_000)),
		MaxRate: or(o.get("max_rate"), 100, number(1, 10_000)), RelayRate: or(o.get("relay_rate"), 100, number(1, 10_000)),
		MaxFlows: or(o.get("max_flows"), 1<<16, number(1, 1<<22)),
	}}
	maps.DeleteFunc(t.Origins, func(p netip.Prefix, _ []uint32) bool { return !slices.ContainsFunc(as.Prefixes, p.Overlaps) })
	t.IPv4, t.IPv6 = addressPair(o.needList("addresses"))
	for _, a := range []netip.Addr{t.IPv4, t.IPv6} {
		if a.IsValid() && !slices.ContainsFunc(as.Prefixes, func(p netip.Prefix) bool { return p.Contains(a) }) {
			o.get("addresses").warn("%s is in none of our prefixes, so source address validation elsewhere may drop our messages", a)
		}
	}
	for _, item := range o.get("other_neighbors").list() {
		t.Elsewhere = append(t.Elsewhere, or(item, 0, asn))
	}
	t.Neighbors = slices.Clone(t.Elsewhere)
	for _, n := range as.Neighbors {
		t.Neighbors = append(t.Neighbors, n.ASN)
	}
	for _, item := range o.get("partners").list() {
		r.readPartner(item, t)
	}
	if r.cfg.ITrace = t; r.problems.Err() == nil {
		if _, err := itrace.New(t.Settings); err != nil {
			at.fail("%s", strings.TrimPrefix(err.Error(), "itrace: "))
		}
	}
}

func (r *reader) readPartner(item node, t *ITrace) {
	o := item.object("partner", "asn", "prefixes", "addresses", "keys", "relay", "relay_for")
	p := itrace.Partner{
		AS: or(o.need("asn"), 0, asn), Prefixes: prefixes(o.get("prefixes")),
		Relay: or(o.get("relay"), false, boolean), RelayFor: or(o.get("relay_for"), false, boolean),
	}
	p.IPv4, p.IPv6 = addressPair(o.get("addresses").list())
	for _, entry := range o.needList("keys") {
		k := entry.object("", "id", "file")
		if !k.need("file").present() {
			continue
		}
		file, key := secret(k.get("file"), "", "keygen", ReadKey)
		if len(key) == 0 { // it was not to be read, or its absence has been reported
			key = make([]byte, minKeyBytes)
		} else if slices.Equal(key, r.cfg.Base.Key) {
			k.get("file").fail("this is the AS's own key, which no partner may have")
		}
		p.Keys = append(p.Keys, itrace.Key{ID: uint64(or(k.get("id"), 1, number[uint32](1, 1<<32-1))), Secret: key})
		t.KeyFiles[p.AS] = append(t.KeyFiles[p.AS], file)
	}
	t.Partners = append(t.Partners, p)
}

// addressPair reads at most one address of each IP version.
func addressPair(list []node) (v4, v6 netip.Addr) {
	for _, item := range list {
		a, ok := value(item, netip.Addr{}, ParseAddress)
		slot := map[bool]*netip.Addr{true: &v4, false: &v6}[a.Is4()]
		if ok && slot.IsValid() {
			item.fail("%s and %s have the same IP version; give one of each at most", *slot, a)
		} else if ok {
			*slot = a
		}
	}
	return v4, v6
}

// Addresses returns the addresses that iTrace sends from.
func (t *ITrace) Addresses() []netip.Addr { return validAddresses(t.IPv4, t.IPv6) }

func validAddresses(list ...netip.Addr) []netip.Addr {
	return slices.DeleteFunc(list, func(a netip.Addr) bool { return !a.IsValid() })
}
