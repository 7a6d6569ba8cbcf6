package main

import (
	"math/rand/v2"
	"net/netip"
	"slices"
)

// realSize is the number of prefixes in the real table of docs/performance.md.
const realSize = 845_161 + 83_125

// share is how many prefixes of a length that table has: outermost, and inside
// another. Rare lengths are counted with a common one.
type share struct{ bits, outer, inner int }

var (
	shares4 = []share{
		{8, 10, 0}, {9, 6, 5}, {10, 38, 0}, {11, 91, 7}, {12, 246, 41}, {13, 475, 105}, {14, 991, 180}, {15, 1582, 405},
		{16, 10194, 3320}, {17, 4399, 4022}, {18, 7063, 7155}, {19, 15219, 11391}, {20, 20430, 21768}, {21, 22000, 28445},
		{22, 56410, 48323}, {23, 34588, 52671}, {24, 215433, 271797}, {25, 0, 1886}, {26, 0, 1335}, {27, 0, 1101},
		{29, 0, 831}, {32, 0, 1198},
	}
	shares6 = []share{
		{20, 22, 2}, {24, 68, 8}, {28, 88, 23}, {29, 2863, 43}, {30, 344, 374}, {32, 12401, 1258}, {33, 335, 1204},
		{34, 632, 1185}, {36, 1714, 2342}, {38, 584, 837}, {40, 1706, 3273}, {42, 435, 974}, {44, 1636, 3913},
		{46, 1127, 1161}, {47, 329, 1102}, {48, 18399, 20984}, {52, 0, 523}, {56, 0, 210}, {64, 0, 1026},
	}
	// bogons are left empty, or the route guard would raise an alarm for each route.
	bogons = append(prefixes("10.0.0.0/8 100.64.0.0/10 172.16.0.0/12 192.0.0.0/24 192.168.0.0/16"), unusable...)
)

// block is a prefix of either family, by the first 64 bits of its address.
type block struct {
	start  uint64
	bits   int
	origin uint32
}

func span(bits int) uint64 { return 1 << (64 - bits) }

func (b block) route(v4 bool) route {
	var bytes [16]byte
	be.PutUint64(bytes[:], b.start)
	addr := netip.AddrFrom16(bytes)
	if v4 {
		addr = netip.AddrFrom4([4]byte(bytes[:]))
	}
	return route{netip.PrefixFrom(addr, b.bits), b.origin}
}

// generate makes at least n routes, or the real table's number if n is 0 or
// more than that. Lengths, nesting, and runs of neighbours with one origin are
// about as common as in the real table.
func generate(n int) []route {
	if n == 0 || n > realSize {
		n = realSize
	}
	g := generator{rand.New(rand.NewPCG(2, 2)), n}
	return append(g.family(shares4, 1<<56, true), g.family(shares6, 0x2400<<48, false)...)
}

type generator struct {
	*rand.Rand
	size int
}

func (g generator) scaled(count int) int { return (count*g.size + realSize - 1) / realSize }

func (g generator) chance(percent int) bool { return g.IntN(100) < percent }

// origin draws from as many public AS numbers as the real table has.
func (g generator) origin() uint32 { return 131_072 + g.Uint32N(75_000) }

func (g generator) family(shares []share, start uint64, v4 bool) (routes []route) {
	var outer []block // shortest first, which keeps each aligned
	next := block{start: start, origin: g.origin()}
	for _, s := range shares {
		next.bits = s.bits
		for left := g.scaled(s.outer); left > 0; next.start += span(s.bits) {
			r := next.route(v4)
			if (!v4 && g.chance(75) || s.bits > 16 && g.chance(33)) || slices.ContainsFunc(bogons, r.prefix.Overlaps) {
				continue
			}
			outer, routes, left = append(outer, next), append(routes, r), left-1
			if g.chance(48) {
				next.origin = g.origin()
			}
		}
	}
	from := func(bits int) int {
		i, _ := slices.BinarySearchFunc(outer, bits, func(b block, bits int) int { return b.bits - bits })
		return i
	}
	for _, s := range shares {
		if s.inner > 0 {
			// Parents with room for a run, unless only tighter ones exist.
			parents := outer[from(min(s.bits-10, 40)):max(from(s.bits-2), from(shares[0].bits+1))]
			routes = append(routes, g.inside(parents, s.bits, g.scaled(s.inner), v4)...)
		}
	}
	return routes
}

// inside makes n prefixes of one length, in runs within the parents.
func (g generator) inside(parents []block, bits, n int, v4 bool) (routes []route) {
	taken := make(map[uint64]bool, n)
	for len(routes) < n {
		parent := parents[g.IntN(len(parents))]
		b := block{parent.start + g.Uint64N(1<<(bits-parent.bits))*span(bits), bits, parent.origin}
		if g.chance(25) {
			b.origin = g.origin()
		}
		for more := true; more && len(routes) < n && b.start < parent.start+span(parent.bits); more = g.chance(87) {
			if !taken[b.start] {
				taken[b.start], routes = true, append(routes, b.route(v4))
			}
			b.start += span(bits)
		}
	}
	return routes
}
