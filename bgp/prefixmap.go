package bgp

import (
	"iter"
	"net/netip"
)

// prefixMap is a map that keeps nearly all real prefixes under keys of 8 bytes,
// a quarter of a netip.Prefix. The zero value is empty.
type prefixMap[V any] struct {
	short map[uint64]V
	long  map[netip.Prefix]V
}

const (
	// A short key is the first shortBits of the address, shortIPv6 and the length.
	shortBits = 56
	shortIPv6 = 0x80
)

func shortKey(p netip.Prefix) (key uint64, ok bool) {
	addr := p.Addr().As16()
	if p.Addr().Is4() {
		return be.Uint64(addr[8:])<<32 | uint64(p.Bits()), true
	}
	return be.Uint64(addr[:]) | shortIPv6 | uint64(p.Bits()), p.Bits() <= shortBits
}

func shortPrefix(key uint64) netip.Prefix {
	var addr [16]byte
	be.PutUint64(addr[:], key&^0xff)
	if key&shortIPv6 == 0 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte(addr[:])), int(key&0x7f))
	}
	return netip.PrefixFrom(netip.AddrFrom16(addr), int(key&0x7f))
}

func (m *prefixMap[V]) get(p netip.Prefix) (v V, found bool) {
	if key, ok := shortKey(p); ok {
		v, found = m.short[key]
	} else {
		v, found = m.long[p]
	}
	return v, found
}

func (m *prefixMap[V]) set(p netip.Prefix, v V) {
	if m.short == nil {
		m.short, m.long = map[uint64]V{}, map[netip.Prefix]V{}
	}
	if key, ok := shortKey(p); ok {
		m.short[key] = v
	} else {
		m.long[p] = v
	}
}

func (m *prefixMap[V]) delete(p netip.Prefix) {
	if key, ok := shortKey(p); ok {
		delete(m.short, key)
	} else {
		delete(m.long, p)
	}
}

func (m *prefixMap[V]) size() int { return len(m.short) + len(m.long) }

// all allows the loop to set or delete the prefix that it was given.
func (m *prefixMap[V]) all() iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		for key, v := range m.short {
			if !yield(shortPrefix(key), v) {
				return
			}
		}
		for p, v := range m.long {
			if !yield(p, v) {
				return
			}
		}
	}
}
