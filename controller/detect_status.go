package controller

import (
	"maps"
	"math"
	"time"

	"spoofgate/apps/detect"
	"spoofgate/internal/api"
	"spoofgate/internal/auditlog"
)

// blindAfter is how long the feed may be silent without a warning.
const blindAfter = 5 * time.Minute

var (
	mAttack          = gauge("detect_attack", "Whether the prefix is under attack.", "prefix")
	mDetectRate      = gauge("detect_packets_per_second", "Packets from outside to the prefix, estimated from samples.", "prefix")
	mDetectSpread    = gauge("detect_spread_ratio", "Different sources as a share of the prefix's samples.", "prefix")
	mDetectFailing   = gauge("detect_failing_ratio", "The share of packets to the prefix that fail validation.", "prefix")
	mResponseFailing = gauge("detect_response_failing", "Whether the prefix's invocation cannot be made or renewed.", "prefix")
	mAttacks         = counter("detect_attacks", "Attacks, by what gave them away.", "signal")
	mOrders          = counter("detect_changes", "Changes that the detector asked of BASE.", "action", "result")
)

func describeReading(r detect.Reading) api.Reading {
	return api.Reading{Rate: math.Round(r.Rate), Sources: r.Sources, Spread: math.Round(1000*r.Spread) / 1000, Failing: math.Round(1000*r.Failing) / 1000}
}

func describeAttack(a *detect.Attack) *api.Attack {
	if a == nil {
		return nil
	}
	out := &api.Attack{Since: a.Since.UTC(), LastSeen: a.Seen.UTC(), EndsAt: a.Ends.UTC(), Signal: string(a.Signal), Text: a.Text, Response: string(a.Response)}
	if a.Host.IsValid() {
		out.Host = a.Host.String()
	}
	if a.Invocation != 0 {
		out.Invocation = formatID(a.Invocation)
	}
	if a.Err != nil {
		out.Error = a.Err.Error()
	}
	return out
}

// detectStatus returns nil unless detection is configured.
func (s service) detectStatus(now time.Time) *api.Detection {
	if s.detector == nil {
		return nil
	}
	out := &api.Detection{Prefixes: []api.Watched{}}
	switch {
	case !s.leading:
		out.Warning = "only the leader detects"
	case s.sampledAt.IsZero():
		out.Warning = "no sFlow sample has come from a configured port"
	case now.Sub(s.sampledAt) > blindAfter:
		out.Warning = "no sFlow sample has come since " + s.sampledAt.UTC().Format(time.RFC3339)
	}
	for _, p := range s.detector.Status() {
		w := api.Watched{Prefix: p.Policy.Prefix.String(), Action: string(p.Policy.Action), Reading: describeReading(p.Reading), Hosts: []api.HostReading{}, Attack: describeAttack(p.Attack)}
		for _, h := range p.Hosts {
			w.Hosts = append(w.Hosts, api.HostReading{Address: h.Host.String(), Reading: describeReading(h)})
		}
		out.Prefixes = append(out.Prefixes, w)
	}
	return out
}

// detectMetrics copies what only the engine's goroutine may read, and returns the function that reports it.
func (e *engine) detectMetrics() func(sink, *api.Detection) {
	if e.detector == nil {
		return func(sink, *api.Detection) {}
	}
	orders, attacks := maps.Clone(e.orders), map[detect.Signal]uint64{}
	for _, signal := range detect.Signals {
		attacks[signal] = e.detector.Attacks(signal)
	}
	return func(to sink, status *api.Detection) {
		for signal, n := range attacks {
			put(to, mAttacks, n, string(signal))
		}
		for _, verb := range []detect.Verb{detect.Invoke, detect.Renew, detect.Revoke} {
			for _, result := range []string{auditlog.Done, auditlog.Refused} {
				put(to, mOrders, orders[orderResult{verb, result}], string(verb), result)
			}
		}
		for _, p := range status.Prefixes {
			put(to, mAttack, truth(p.Attack != nil), p.Prefix)
			put(to, mResponseFailing, truth(p.Attack != nil && p.Attack.Error != ""), p.Prefix)
			put(to, mDetectRate, p.Rate, p.Prefix)
			put(to, mDetectSpread, p.Spread, p.Prefix)
			put(to, mDetectFailing, p.Failing, p.Prefix)
		}
	}
}
