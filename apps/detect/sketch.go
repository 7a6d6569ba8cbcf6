package detect

import (
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"
)

const (
	sketchBits = 8
	registers  = 1 << sketchBits
)

// sketch is a HyperLogLog of addresses. Its standard error is 6.5%.
type sketch [registers]uint8

// mix is the finaliser of SplitMix64. It needs no key: a forger who wants to look
// like few sources can simply use few.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

func (s *sketch) add(a netip.Addr) {
	b := a.As16()
	hash := mix(mix(binary.BigEndian.Uint64(b[:])) + binary.BigEndian.Uint64(b[8:]))
	register := &s[hash%registers]
	*register = max(*register, uint8(bits.LeadingZeros64(hash|(registers-1))+1))
}

// count estimates how many different addresses were added.
func (s *sketch) count() float64 {
	var sum, empty float64
	for _, rank := range s {
		if sum += 1 / float64(uint64(1)<<rank); rank == 0 {
			empty++
		}
	}
	estimate := 0.7213 / (1 + 1.079/registers) * registers * registers / sum
	if estimate <= 2.5*registers && empty > 0 {
		return registers * math.Log(registers/empty)
	}
	return estimate
}
