package config

import (
	"maps"
	"net/netip"
	"slices"

	"spoofgate/apps/itrace"
	"spoofgate/apps/routeguard"
)

func effectiveOrigins(origins map[netip.Prefix][]uint32) []map[string]any {
	return each(slices.SortedFunc(maps.Keys(origins), netip.Prefix.Compare), func(p netip.Prefix) map[string]any {
		return map[string]any{"prefix": p.String(), "asns": origins[p]}
	})
}

func (c *Config) addEffectiveGuard(e *Effective) {
	g := c.Guard
	span := func(l routeguard.Lengths) map[string]any { return map[string]any{"min": l.Min, "max": l.Max} }
	e.Guard = map[string]any{
		"mode": string(g.Mode), "origins": effectiveOrigins(g.Origins), "watched": effectiveOrigins(g.Watched),
		"allow_bogons": g.AllowBogons, "allowed": texts(g.Allowed), "ipv4_lengths": span(g.IPv4), "ipv6_lengths": span(g.IPv6),
		"learning": max(g.Learning, 0).String(), "verification": g.Verification.String(), "memory": g.Memory.String(), "verdict_life": g.VerdictLife.String(),
	}
	for key, source := range map[string]string{"server": g.RPKIServer, "file": g.RPKIFile} {
		if source != "" {
			e.Guard["rpki"] = map[string]any{key: source}
		}
	}
	if e.Alarms = map[string]any{"repeat_after": c.Alarms.RepeatAfter.String()}; c.Alarms.WebhookFile != "" {
		e.Alarms["webhook_file"] = c.Alarms.WebhookFile
	}
	if f := c.Forensics; f.File != "" {
		e.Forensics = map[string]any{"file": f.File, "retention": f.Retention.String(), "max_mb": f.MaxMB}
	}
	e.Samples = map[string]any{"listen": c.Samples.Listen, "max_rate": c.Samples.MaxRate, "insecure": c.Samples.Insecure}
	if t := c.ITrace; t != nil {
		e.ITrace = map[string]any{
			"addresses": texts(t.Addresses()), "partners": each(t.Partners, t.effectivePartner), "partners_only": t.PartnersOnly,
			"other_neighbors": append([]uint32{}, t.Elsewhere...), "window": t.Window.String(), "min_reports": t.MinReports,
			"silent_reports": t.SilentReports, "max_rate": t.MaxRate, "relay_rate": t.RelayRate, "max_flows": t.MaxFlows,
		}
	}
}

func (t *ITrace) effectivePartner(p itrace.Partner) map[string]any {
	var keys []map[string]any
	for i, key := range p.Keys {
		keys = append(keys, map[string]any{"id": key.ID, "file": t.KeyFiles[p.AS][i]})
	}
	return map[string]any{
		"asn": p.AS, "prefixes": texts(p.Prefixes), "addresses": texts(validAddresses(p.IPv4, p.IPv6)), "keys": keys, "relay": p.Relay, "relay_for": p.RelayFor,
	}
}
