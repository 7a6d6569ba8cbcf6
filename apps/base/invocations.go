package base

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/gaissmai/bart"

	"spoofgate/bgp"
	"spoofgate/internal/topology"
)

// Bounds on the terms of an invocation.
const (
	MinSettle   = 100 * time.Millisecond
	MaxSettle   = 10 * time.Minute
	MaxDuration = 7 * 24 * time.Hour
	// MaxFragmentRate is in packets a second.
	MaxFragmentRate = 10_000_000
)

// Bounds on what other ASes can make us hold.
const (
	maxParts = 8192
	// maxOriginParts bounds the routes that carry one origin's active invocations,
	// and maxRouteParts what one route can hold with those that drain.
	maxOriginParts = 1024
	maxRouteParts  = 2 * bgp.MaxInvocations
	// maxListed bounds the refusals that are shown, or wait to be logged.
	maxListed = 1000
	// maxRemembered bounds the invocations remembered against replay: in all,
	// and for one origin.
	maxRemembered       = 1 << 17
	maxRememberedOrigin = 4096
	maxRefusedRoutes    = 8192
	// clockSlack is how far beyond MaxDuration an expiry may seem to lie.
	clockSlack = time.Hour
)

// Reasons for which a received invocation is not applied.
const (
	refusedScope     = "outside_route"
	refusedOrigin    = "not_origin"
	refusedTerms     = "bad_terms"
	refusedExpired   = "expired"
	refusedUnsigned  = "unsigned"
	refusedSignature = "bad_signature"
	refusedReplay    = "replayed"
	refusedLimit     = "limit"
	refusedLegacy    = "not_deployed"
)

// identity names an invocation across the Internet.
type identity struct {
	origin uint32
	id     uint64
}

type partKey struct {
	identity
	route netip.Prefix
}

// part is an invocation as it rides on one route, and as we apply it.
type part struct {
	partKey
	terms bgp.Terms
	since time.Time
	// ended is when it was revoked, expired or left the route; zero until then.
	ended time.Time
	// next and accepted are the victim chain's marks. next is 0 at the victim.
	next     uint32
	accepted lingerSet[uint32]
	// generation is the batch that last changed the part's gates.
	generation uint64
	// waiting is set if the settle time must start again once the routes are whole.
	waiting bool
	stored  storedPart
	// changed is the step that last altered what is stored.
	changed uint64
}

type remembered struct {
	newest bgp.Invocation
	// until is the latest expiry of any version. After it none can be replayed.
	until time.Time
}

// Refusal is a received invocation that is not applied, or not as it came.
type Refusal struct {
	Route  netip.Prefix
	Terms  bgp.Terms
	Reason string
}

// invocations is the state of the invocations that ride on best routes.
type invocations struct {
	parts map[netip.Prefix][]*part // by route
	// invoked holds the routes that have parts.
	invoked bart.Table[struct{}]
	// active counts the parts that have not ended, by origin and ID.
	active     map[uint32]map[uint64]int
	partCount  int
	memory     map[partKey]remembered
	memoryUsed map[uint32]int // by origin
	swept      time.Time
	refusals   map[netip.Prefix][]Refusal
	refused    map[string]uint64
	unlogged   []Refusal
	// marksChanged is when an invocation last began, or a mark that we expect changed.
	marksChanged time.Time
	// retry is set when room has come free for invocations refused by a limit.
	retry bool
}

func newInvocations() invocations {
	refused := map[string]uint64{}
	for _, reason := range []string{
		refusedScope, refusedOrigin, refusedTerms, refusedExpired, refusedUnsigned,
		refusedSignature, refusedReplay, refusedLimit, refusedLegacy,
	} {
		refused[reason] = 0
	}
	return invocations{
		parts: map[netip.Prefix][]*part{}, active: map[uint32]map[uint64]int{},
		memory: map[partKey]remembered{}, memoryUsed: map[uint32]int{},
		refusals: map[netip.Prefix][]Refusal{}, refused: refused,
	}
}

// tooWide reports whether a route is shorter than any registry allocates, as a
// default route is. Nobody is the victim of such a prefix.
func tooWide(route netip.Prefix) bool {
	return route.Bits() < 8 || route.Addr().Is6() && route.Bits() < 16
}

// check returns why an invocation is invalid, or "".
func (a *App) check(now time.Time, route netip.Prefix, origin uint32, inv bgp.Invocation) string {
	key, mustSign := a.OriginKeys[origin]
	switch {
	case tooWide(route) || !topology.Covers(route, inv.Prefix):
		return refusedScope
	case inv.Origin != origin || origin == 0:
		return refusedOrigin
	case !inv.Carrier.Fits(route), inv.Settle < MinSettle, inv.Settle > MaxSettle,
		inv.FragmentRate == 0, inv.FragmentRate > MaxFragmentRate, inv.Expiry().After(now.Add(MaxDuration + clockSlack)):
		return refusedTerms
	case !inv.Expiry().After(now):
		return refusedExpired
	case mustSign && inv.Signature == "":
		return refusedUnsigned
	case mustSign && !inv.Verify(key, route):
		return refusedSignature
	}
	return ""
}

// remember records an invocation against replay. For an older version than one
// seen before, it returns the newer in its place: a slow path may still carry
// the old one, and that must neither revive nor end anything.
func (a *App) remember(key partKey, inv bgp.Invocation) (bgp.Invocation, string) {
	known, ok := a.memory[key]
	switch {
	case ok && inv.Sequence < known.newest.Sequence:
		known.newest.Value = inv.Value
		return known.newest, refusedReplay
	case !ok && (len(a.memory) >= maxRemembered || a.memoryUsed[key.origin] >= maxRememberedOrigin):
		return inv, refusedLimit
	case !ok:
		a.memoryUsed[key.origin]++
	}
	if inv.Expiry().After(known.until) {
		known.until = inv.Expiry()
	}
	if a.memory[key] = (remembered{inv, known.until}); inv.Terms != known.newest.Terms {
		a.unsave(key.record(heardRecord), func() any { return storeHeard(key, a.memory[key]) })
	}
	return inv, ""
}

// readInvocations applies the invocations on a route, ends those that have left
// it, and returns the ones to pass on.
func (a *App) readInvocations(now time.Time, route netip.Prefix) (passOn []bgp.Invocation) {
	own := a.as.Owns(route)
	var offered []bgp.Invocation
	origin := a.as.Number
	if own {
		offered = a.own.riding(route)
	} else if best := a.rib.Best(route); best != nil {
		offered, origin = best.Attribute.Invocations, best.Origin()
	}
	if len(offered) == 0 && a.parts[route] == nil && a.refusals[route] == nil {
		return nil
	}
	var refusals []Refusal
	var live []*part
	for _, received := range offered {
		inv, reason, key := received, "", partKey{identity{origin, received.ID}, route}
		if !own {
			if reason = a.check(now, route, origin, inv); reason != "" {
				refusals = append(refusals, Refusal{route, inv.Terms, reason})
				continue
			}
			inv, reason = a.remember(key, inv)
		}
		switch {
		case inv.Mode == bgp.Revoked || !inv.Expiry().After(now) || reason == refusedLimit:
		case !own && !a.claims[inv.Carrier], own && !a.writable(inv.Carrier):
			reason = refusedLegacy
		case !own && !a.makeRoom(key):
			reason = refusedLimit
		default:
			live = append(live, a.apply(now, key, &inv))
		}
		if reason != "" {
			refusals = append(refusals, Refusal{route, received.Terms, reason})
		}
		// What is valid but not applied goes on unchanged, as through a legacy AS.
		passOn = append(passOn, inv)
	}
	for _, p := range a.parts[route] {
		if !slices.Contains(live, p) {
			a.end(p, now)
		}
	}
	a.noteRefusals(route, refusals)
	return passOn
}

func (a *App) find(key partKey) *part {
	for _, p := range a.parts[key.route] {
		if p.partKey == key {
			return p
		}
	}
	return nil
}

// makeRoom reports whether a part may be applied. Parts that only drain give way.
func (a *App) makeRoom(key partKey) bool {
	ids, live := a.active[key.origin], 0
	for _, n := range ids {
		live += n
	}
	p := a.find(key)
	switch {
	case p != nil && p.ended.IsZero():
		return true
	case ids[key.id] == 0 && len(ids) >= a.MaxPerOrigin, live >= maxOriginParts:
		return false
	case p != nil:
		return true
	case len(a.parts[key.route]) >= maxRouteParts:
		return a.evict(key.route)
	}
	for route := range a.parts {
		if a.partCount < maxParts || a.evict(route) {
			break
		}
	}
	return a.partCount < maxParts
}

// evict removes a route's oldest draining part, if it has one.
func (a *App) evict(route netip.Prefix) bool {
	at := slices.IndexFunc(a.parts[route], func(p *part) bool { return !p.ended.IsZero() })
	if at >= 0 {
		a.unsave(a.parts[route][at].record(partRecord), nil)
		a.parts[route] = slices.Delete(a.parts[route], at, at+1)
		a.partCount--
	}
	return at >= 0
}

// apply starts or updates a part, and puts our link of the victim chain into inv.
func (a *App) apply(now time.Time, key partKey, inv *bgp.Invocation) *part {
	a.gatesDirty = true
	p := a.find(key)
	if p == nil {
		p = &part{partKey: key, ended: now}
		a.addPart(p)
	}
	if !p.ended.IsZero() {
		a.activate(p)
	}
	if old := p.terms; !p.ended.IsZero() || old.Chain != inv.Chain || old.Carrier != inv.Carrier || old.Prefix != inv.Prefix {
		p.since, p.ended, p.next, p.accepted, a.marksChanged = now, time.Time{}, 0, nil, now
		p.waiting = a.unsettled || a.paused
	}
	p.terms = inv.Terms
	if inv.Chain == bgp.VictimChain {
		if a.as.Owns(key.route) {
			inv.Value = Seed(inv.Prefix, inv.ID)
		} else {
			p.next = Mark(inv.Value, inv.Carrier)
		}
		inv.Value = a.keys.current.Extend(bgp.VictimChain, inv.Carrier, inv.Value)
		expected := []uint32{Mark(inv.Value, inv.Carrier)}
		if !slices.Equal(p.accepted.current(), expected) {
			a.marksChanged = now
		}
		p.accepted = p.accepted.update(now, expected, inv.Settle)
	}
	return p
}

func (a *App) addPart(p *part) {
	a.parts[p.route] = append(a.parts[p.route], p)
	a.invoked.Insert(p.route, struct{}{})
	a.partCount++
}

func (a *App) activate(p *part) {
	if a.active[p.origin] == nil {
		a.active[p.origin] = map[uint64]int{}
	}
	a.active[p.origin][p.id]++
}

func (a *App) end(p *part, now time.Time) {
	if !p.ended.IsZero() {
		return
	}
	p.ended, a.gatesDirty = now, true
	ids := a.active[p.origin]
	if ids[p.id]--; ids[p.id] == 0 {
		delete(ids, p.id)
	}
	if len(ids) == 0 {
		delete(a.active, p.origin)
	}
	a.retry = true
}

func (a *App) noteRefusals(route netip.Prefix, refusals []Refusal) {
	for _, r := range refusals {
		if !slices.Contains(a.refusals[route], r) {
			if a.refused[r.Reason]++; len(a.unlogged) < maxListed {
				a.unlogged = append(a.unlogged, r)
			}
		}
	}
	delete(a.refusals, route)
	if len(refusals) > 0 && len(a.refusals) < maxRefusedRoutes {
		a.refusals[route] = refusals
	}
}

// ageInvocations ends parts that have expired and removes those that have drained.
func (a *App) ageInvocations(now time.Time) {
	if !a.gatesDue.IsZero() && !a.gatesDue.After(now) {
		a.gatesDirty = true
		for route, parts := range a.parts {
			a.parts[route] = slices.DeleteFunc(parts, func(p *part) bool { return a.age(now, p) })
			if len(a.parts[route]) == 0 {
				delete(a.parts, route)
				a.invoked.Delete(route)
			}
		}
	}
	if now.Sub(a.swept) > time.Minute {
		a.swept = now
		maps.DeleteFunc(a.memory, func(key partKey, r remembered) bool {
			if r.until.After(now) {
				return false
			}
			if a.memoryUsed[key.origin]--; a.memoryUsed[key.origin] == 0 {
				delete(a.memoryUsed, key.origin)
			}
			a.unsave(key.record(heardRecord), nil)
			a.retry = true
			return true
		})
	}
	if a.retry {
		a.retry = false
		for route, refusals := range a.refusals {
			if slices.ContainsFunc(refusals, func(r Refusal) bool { return r.Reason == refusedLimit }) {
				a.dirty[route] = struct{}{}
			}
		}
	}
}

// age reports whether the part is finished.
func (a *App) age(now time.Time, p *part) bool {
	if !p.terms.Expiry().After(now) {
		a.end(p, now)
	}
	p.accepted = p.accepted.update(now, p.accepted.current(), 0)
	if p.ended.IsZero() || p.deadline(now).After(now) {
		return false
	}
	a.unsave(p.record(partRecord), nil)
	a.partCount--
	a.retry = true
	return true
}

// deadline is when the part next changes by itself.
func (p *part) deadline(now time.Time) time.Time {
	if !p.ended.IsZero() {
		return p.ended.Add(p.terms.Settle)
	}
	t := earliest(p.terms.Expiry(), p.accepted.deadline().time())
	if settled := p.settled(); settled.After(now) {
		t = earliest(t, settled)
	}
	return t
}

func (p *part) settled() time.Time { return p.since.Add(p.terms.Settle) }

func (p *part) hasSettled(now time.Time) bool { return !p.waiting && !p.settled().After(now) }

func (a *App) longestSettle() (longest time.Duration) {
	for _, parts := range a.parts {
		for _, p := range parts {
			longest = max(longest, p.terms.Settle)
		}
	}
	return longest
}

// acceptedFor returns the victim chain's marks for a part. They include those of
// the same invocation on covering routes, which are what an AS writes if the more
// specific route does not reach it.
func (a *App) acceptedFor(p *part) []uint32 {
	marks := p.accepted.all()
	for route := range a.invoked.Supernets(p.route) {
		if wider := a.find(partKey{p.identity, route}); wider != nil && wider != p && wider.terms.Carrier == p.terms.Carrier {
			marks = append(marks, slices.DeleteFunc(wider.accepted.all(), func(m uint32) bool { return slices.Contains(marks, m) })...)
		}
	}
	return marks
}
