// Package aggregate keeps a longest-prefix table in few entries. Two halves with
// the same value become their parent, and an entry that says what the covering one
// says is left out. Every address keeps its value, and a change takes time in
// proportion to the entries directly below it, whatever the size of the table.
package aggregate

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// Table maps prefixes to values, of which the zero value means none. The zero
// Table is empty. It is not safe for concurrent use.
type Table[V comparable] struct {
	// The nodes of a path-compressed binary trie. They refer to each other by
	// number, so that the collector need not follow millions of pointers.
	pages      []*[pageSize]node[V]
	used, free uint32 // node 0 stands for none; free ones are chained through kids[0]
	roots      [2]uint32
	shown      int
}

const pageSize = 256

type node[V comparable] struct {
	key
	kids           [2]uint32
	shown, changed bool
	// own is what was set. value is that too, unless both halves share another.
	own, value V
}

// key is a prefix, with an IPv4 address in the top bits.
type key struct {
	high, low uint64
	length    uint8
}

func keyOf(p netip.Prefix) key {
	a := p.Addr().As16()
	k := key{binary.BigEndian.Uint64(a[:]), binary.BigEndian.Uint64(a[8:]), 128}
	if p.Addr().Is4() {
		k.high, k.low = k.low<<32, 0
	}
	return k.cut(uint8(p.Bits()))
}

func (k key) prefix(is6 bool) netip.Prefix {
	var a [16]byte
	binary.BigEndian.PutUint64(a[:], k.high)
	binary.BigEndian.PutUint64(a[8:], k.low)
	if is6 {
		return netip.PrefixFrom(netip.AddrFrom16(a), int(k.length))
	}
	return netip.PrefixFrom(netip.AddrFrom4([4]byte(a[:])), int(k.length))
}

func (k key) cut(length uint8) key {
	const ones = ^uint64(0)
	return key{k.high &^ (ones >> length), k.low &^ (ones >> (max(length, 64) - 64)), length}
}

func (k key) bit(at uint8) uint64 {
	if at < 64 {
		return k.high >> (63 - at) & 1
	}
	return k.low >> (127 - at) & 1
}

// shared is the length of the longest prefix that covers both.
func (k key) shared(other key) uint8 {
	n := bits.LeadingZeros64(k.high ^ other.high)
	if n == 64 {
		n += bits.LeadingZeros64(k.low ^ other.low)
	}
	return min(uint8(n), k.length, other.length)
}

func (t *Table[V]) at(i uint32) *node[V] { return &t.pages[i/pageSize][i%pageSize] }

func (t *Table[V]) add(k key) (i uint32) {
	if i = t.free; i != 0 {
		t.free = t.at(i).kids[0]
	} else {
		if t.used++; int(t.used/pageSize) == len(t.pages) {
			t.pages = append(t.pages, new([pageSize]node[V]))
		}
		i = t.used
	}
	*t.at(i) = node[V]{key: k}
	return i
}

// Size counts the entries of the aggregated table.
func (t *Table[V]) Size() int { return t.shown }

// Get returns the value that was set for exactly this prefix.
func (t *Table[V]) Get(p netip.Prefix) (v V) {
	k := keyOf(p)
	for i := *t.root(p.Addr().Is6()); i != 0; {
		n := t.at(i)
		if n.key == k {
			return n.own
		}
		if n.length >= k.length {
			break
		}
		i = n.kids[k.bit(n.length)]
	}
	return v
}

func (t *Table[V]) root(is6 bool) *uint32 {
	if is6 {
		return &t.roots[1]
	}
	return &t.roots[0]
}

// Set gives a prefix a value, or none. It calls emit for each entry of the
// aggregated table that changes, with the zero value for one that goes.
func (t *Table[V]) Set(p netip.Prefix, v V, emit func(netip.Prefix, V)) {
	var none V
	var room [32]*uint32
	is6 := p.Addr().Is6()
	path := t.reach(room[:0], is6, keyOf(p))
	t.at(*path[len(path)-1]).own = v

	top := len(path)
	for ; top > 0; top-- {
		n := t.at(*path[top-1])
		value := t.merged(n)
		if value == n.value {
			break
		}
		n.value, n.changed = value, true
	}
	if top < len(path) {
		above := none
		for i := top - 1; i >= 0 && above == none; i-- {
			above = t.at(*path[i]).value
		}
		t.show(*path[top], above, is6, emit)
	}
	for i := len(path) - 1; i >= 0; i-- {
		number := *path[i]
		n := t.at(number)
		if n.own != none || n.kids[0] != 0 && n.kids[1] != 0 {
			break
		}
		*path[i] = n.kids[0] | n.kids[1]
		n.kids[0], t.free = t.free, number
	}
}

// reach appends the links that lead to the node for k, which it makes if need be.
func (t *Table[V]) reach(path []*uint32, is6 bool, k key) []*uint32 {
	for link := t.root(is6); ; {
		if *link == 0 {
			*link = t.add(k)
		}
		n := t.at(*link)
		if length := k.shared(n.key); length < n.length {
			fork := t.add(k.cut(length))
			t.at(fork).kids[n.bit(length)] = *link
			*link, n = fork, t.at(fork)
		}
		if path = append(path, link); n.length == k.length {
			return path
		}
		link = &n.kids[k.bit(n.length)]
	}
}

func (t *Table[V]) merged(n *node[V]) V {
	var none V
	if n.kids[0] != 0 && n.kids[1] != 0 {
		left, right := t.at(n.kids[0]), t.at(n.kids[1])
		if left.length == n.length+1 && right.length == left.length && left.value != none && left.value == right.value {
			return left.value
		}
	}
	return n.own
}

// show decides whether a node is an entry, given the value that covers it, and
// goes on to the nodes for which that may have changed.
func (t *Table[V]) show(i uint32, above V, is6 bool, emit func(netip.Prefix, V)) {
	var none V
	n := t.at(i)
	shown, changed := n.value != none && n.value != above, n.changed
	switch {
	case shown && !n.shown:
		t.shown++
		fallthrough
	case shown && changed:
		emit(n.prefix(is6), n.value)
	case !shown && n.shown:
		t.shown--
		emit(n.prefix(is6), none)
	}
	if n.shown, n.changed = shown, false; n.value != none {
		if above = n.value; !changed {
			return
		}
	}
	for _, kid := range n.kids {
		if kid != 0 {
			t.show(kid, above, is6, emit)
		}
	}
}

// Each calls visit for every entry of the aggregated table.
func (t *Table[V]) Each(visit func(netip.Prefix, V)) {
	var walk func(i uint32, is6 bool)
	walk = func(i uint32, is6 bool) {
		if i == 0 {
			return
		}
		n := t.at(i)
		if n.shown {
			visit(n.prefix(is6), n.value)
		}
		walk(n.kids[0], is6)
		walk(n.kids[1], is6)
	}
	walk(t.roots[0], false)
	walk(t.roots[1], true)
}
