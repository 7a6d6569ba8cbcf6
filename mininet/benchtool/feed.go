package main

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"spoofgate/apps/base"
	"spoofgate/bgp"
)

var be = binary.BigEndian

const (
	headerSize = packet.BGP_HEADER_LENGTH
	// packedRoutes of the longest kind fit one UPDATE.
	packedRoutes = 200
	wellKnown    = packet.BGP_ATTR_FLAG_TRANSITIVE
	optional     = packet.BGP_ATTR_FLAG_OPTIONAL
)

// feed is one edition of an upstream's routes. Every edition has marks of its
// own, and a community that names it. Odd ones also have longer paths and the
// opposite origins deploying, so that a change of edition changes flows on
// either chain.
type feed struct {
	asn     uint32
	edition uint16
	// legacy is an upstream without BASE, which packs an origin's prefixes together.
	legacy bool
}

// upstreamValue is the chain value that an edition gives to a prefix.
func upstreamValue(edition uint16, p netip.Prefix, c bgp.Carrier) bgp.ChainValue {
	return base.Key(fmt.Sprint("the upstream's key ", edition)).Extend(bgp.SourceChain, c, base.Seed(p, 0))
}

// path depends on the origin alone: the upstream, one of 16 large networks, up
// to three of 4,000 smaller ones, and the origin, of which a tenth prepend.
func (f feed) path(origin uint32) (path []uint32, originDeploys bool) {
	random := rand.New(rand.NewPCG(uint64(origin), 3))
	path = []uint32{f.asn, 100 + random.Uint32N(16)}
	for range [...]int{0, 1, 1, 1, 2, 2, 3}[random.IntN(7)] {
		path = append(path, 1000+random.Uint32N(4000))
	}
	if path = append(path, origin); random.IntN(10) == 0 {
		path = append(path, origin, origin)
	}
	odd := f.edition%2 == 1
	if odd {
		path = append(path, origin)
	}
	return path, (random.IntN(10) == 0) != odd
}

// encode returns the UPDATEs for those of the routes that have the next hop's family.
func (f feed) encode(routes []route, nextHop netip.Addr) (wire []byte) {
	var origins []uint32
	byOrigin := map[uint32][]route{}
	for i, r := range routes {
		switch {
		case r.prefix.Addr().Is4() != nextHop.Is4():
		case !f.legacy:
			wire = f.appendUpdate(wire, routes[i:i+1], nextHop)
		default:
			if byOrigin[r.origin] == nil {
				origins = append(origins, r.origin)
			}
			byOrigin[r.origin] = append(byOrigin[r.origin], r)
		}
	}
	for _, origin := range origins {
		for rest := byOrigin[origin]; len(rest) > 0; rest = rest[min(len(rest), packedRoutes):] {
			wire = f.appendUpdate(wire, rest[:min(len(rest), packedRoutes)], nextHop)
		}
	}
	return wire
}

func (f feed) appendUpdate(wire []byte, routes []route, nextHop netip.Addr) []byte {
	var nlri []byte
	for _, r := range routes {
		nlri = append(append(nlri, byte(r.prefix.Bits())), r.prefix.Addr().AsSlice()[:(r.prefix.Bits()+7)/8]...)
	}
	path, originDeploys := f.path(routes[0].origin)
	segment := []byte{packet.BGP_ASPATH_ATTR_TYPE_SEQ, byte(len(path))}
	for _, asn := range path {
		segment = be.AppendUint32(segment, asn)
	}
	attrs := appendAttribute(make([]byte, 0, 256), wellKnown, packet.BGP_ATTR_TYPE_ORIGIN, []byte{packet.BGP_ORIGIN_ATTR_TYPE_IGP})
	attrs = appendAttribute(attrs, wellKnown, packet.BGP_ATTR_TYPE_AS_PATH, segment)
	if nextHop.Is4() {
		attrs = appendAttribute(attrs, wellKnown, packet.BGP_ATTR_TYPE_NEXT_HOP, nextHop.AsSlice())
	}
	attrs = appendAttribute(attrs, optional|wellKnown, packet.BGP_ATTR_TYPE_COMMUNITIES, be.AppendUint32(nil, f.asn<<16|uint32(f.edition)))
	if nextHop.Is6() {
		reach := append([]byte{0, packet.AFI_IP6, packet.SAFI_UNICAST, 16}, nextHop.AsSlice()...)
		attrs, nlri = appendAttribute(attrs, optional, packet.BGP_ATTR_TYPE_MP_REACH_NLRI, append(append(reach, 0), nlri...)), nil
	}
	if !f.legacy {
		attrs = appendAttribute(attrs, optional|wellKnown, bgp.DefaultAttributeType, f.links(routes[0], originDeploys))
	}
	return appendUpdate(wire, attrs, nlri)
}

func (f feed) links(r route, originDeploys bool) []byte {
	first := f.asn
	if originDeploys {
		first = r.origin
	}
	var a bgp.Attribute
	for _, c := range bgp.CarriersFor(r.prefix) {
		a.Links = append(a.Links, bgp.Link{Carrier: c, First: first, Last: f.asn, Value: upstreamValue(f.edition, r.prefix, c)})
	}
	return a.Encode()
}

func appendAttribute(b []byte, flags packet.BGPAttrFlag, code packet.BGPAttrType, value []byte) []byte {
	if len(value) > 255 {
		return append(be.AppendUint16(append(b, byte(flags|packet.BGP_ATTR_FLAG_EXTENDED_LENGTH), byte(code)), uint16(len(value))), value...)
	}
	return append(append(b, byte(flags), byte(code), byte(len(value))), value...)
}

func appendUpdate(wire, attrs, nlri []byte) []byte {
	wire = be.AppendUint64(be.AppendUint64(wire, 1<<64-1), 1<<64-1)
	wire = append(be.AppendUint16(wire, uint16(headerSize+4+len(attrs)+len(nlri))), packet.BGP_MSG_UPDATE, 0, 0)
	return append(append(be.AppendUint16(wire, uint16(len(attrs))), attrs...), nlri...)
}

func endOfRIB(v4 bool) []byte {
	if v4 {
		return appendUpdate(nil, nil, nil)
	}
	return appendUpdate(nil, appendAttribute(nil, optional, packet.BGP_ATTR_TYPE_MP_UNREACH_NLRI, []byte{0, packet.AFI_IP6, packet.SAFI_UNICAST}), nil)
}
