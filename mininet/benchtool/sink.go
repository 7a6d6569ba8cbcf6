package main

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"net/netip"
	"slices"
	"sync"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"spoofgate/apps/base"
	"spoofgate/bgp"
)

// sink holds the fed routes that a peer has heard. While they come it only
// stores them; marks are checked afterwards, outside the timed part.
type sink struct {
	changed chan struct{} // has room for one signal

	mu      sync.Mutex // guards the rest
	routes  map[netip.Prefix]heardRoute
	counts  map[uint16]int // by edition
	heardAt float64        // the time of the last change
}

type heardRoute struct {
	edition   uint16
	attribute string
}

func newSink() *sink {
	return &sink{changed: make(chan struct{}, 1), routes: map[netip.Prefix]heardRoute{}, counts: map[uint16]int{}}
}

var errMalformed = errors.New("the router sent a malformed UPDATE")

// cut splits off a field that has its length in the first width bytes.
func cut(b []byte, width int) (field, rest []byte, ok bool) {
	if len(b) < width {
		return nil, nil, false
	}
	end := width + int(b[width-1])
	if width == 2 {
		end += int(b[0]) << 8
	}
	if len(b) < end {
		return nil, nil, false
	}
	return b[width:end], b[end:], true
}

// hear takes the body of an UPDATE.
func (s *sink) hear(body []byte) error {
	gone4, body, ok1 := cut(body, 2)
	attrs, new4, ok2 := cut(body, 2)
	ok := ok1 && ok2
	var gone6, new6 []byte
	var r heardRoute
	for ok && len(attrs) > 0 {
		if len(attrs) < 2 {
			return errMalformed
		}
		code, width := packet.BGPAttrType(attrs[1]), 1
		if packet.BGPAttrFlag(attrs[0])&packet.BGP_ATTR_FLAG_EXTENDED_LENGTH != 0 {
			width = 2
		}
		var value []byte
		switch value, attrs, ok = cut(attrs[2:], width); {
		case code == bgp.DefaultAttributeType:
			r.attribute = string(value)
		case code == packet.BGP_ATTR_TYPE_COMMUNITIES && len(value) >= 4:
			r.edition = be.Uint16(value[2:])
		case code == packet.BGP_ATTR_TYPE_MP_UNREACH_NLRI && len(value) >= 3 && be.Uint16(value) == packet.AFI_IP6:
			gone6 = value[3:]
		case code == packet.BGP_ATTR_TYPE_MP_REACH_NLRI && len(value) >= 3 && be.Uint16(value) == packet.AFI_IP6:
			_, new6, ok = cut(value[3:], 1)
			new6 = new6[min(1, len(new6)):] // past a reserved byte
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !ok || !s.store(gone4, 4, nil) || !s.store(gone6, 16, nil) || !s.store(new4, 4, &r) || !s.store(new6, 16, &r) {
		return errMalformed
	}
	select {
	case s.changed <- struct{}{}:
	default:
	}
	return nil
}

// store gives a list of prefixes a route, or none. It reports whether the list is well-formed.
func (s *sink) store(nlri []byte, addressSize int, r *heardRoute) bool {
	for len(nlri) > 0 {
		bits, size := int(nlri[0]), (int(nlri[0])+7)/8
		if size > addressSize || size >= len(nlri) {
			return false
		}
		var bytes [16]byte
		copy(bytes[:], nlri[1:1+size])
		addr, _ := netip.AddrFromSlice(bytes[:addressSize])
		p := netip.PrefixFrom(addr, bits)
		if nlri = nlri[1+size:]; slices.ContainsFunc(unusable, p.Overlaps) {
			continue // a prefix of the lab's own
		}
		if old, had := s.routes[p]; had {
			s.counts[old.edition]--
		}
		if s.heardAt = now(); r == nil {
			delete(s.routes, p)
		} else {
			s.routes[p] = *r
			s.counts[r.edition]++
		}
	}
	return true
}

// held counts the routes of an edition, or all if it is nil.
func (s *sink) held(edition *uint16) (n int, since float64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if edition == nil {
		return len(s.routes), s.heardAt
	}
	return s.counts[*edition], s.heardAt
}

// markKey derives a daemon's first mark key as docs/attribute.md says.
func markKey(secret []byte) base.Key {
	h := hmac.New(sha256.New, secret)
	h.Write(append([]byte("mark key\x00"), make([]byte, 16)...))
	return h.Sum(nil)
}

// marks sorts the routes by their links. They are "extended" if the neighbour
// has applied its key to the upstream's value, "passed" if they bear that value
// itself, and else "unmarked" or "wrong".
func (s *sink) marks(neighbor uint32, key base.Key, legacyUpstream bool) map[string]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	counts := map[string]int{}
	for p, r := range s.routes {
		a, err := bgp.DecodeAttribute([]byte(r.attribute))
		var kinds []string
		for _, c := range bgp.CarriersFor(p) {
			sent := base.Seed(p, 0)
			if !legacyUpstream {
				sent = upstreamValue(r.edition, p, c)
			}
			switch link, ok := a.Link(c); {
			case r.attribute == "" || err == nil && !ok:
				kinds = append(kinds, "unmarked")
			case link.Value == sent:
				kinds = append(kinds, "passed")
			case link.Last == neighbor && link.Value == key.Extend(bgp.SourceChain, c, sent):
				kinds = append(kinds, "extended")
			default:
				kinds = append(kinds, "wrong")
			}
		}
		if len(slices.Compact(kinds)) > 1 {
			kinds[0] = "wrong"
		}
		counts[kinds[0]]++
	}
	return counts
}
