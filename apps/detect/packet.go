package detect

import (
	"encoding/binary"

	"spoofgate/bgp"
)

const (
	protocolTCP, protocolFragment = 6, 44
	flagSYN, flagRST, flagACK     = 0x02, 0x04, 0x10
)

// Header is what the first bytes of a packet tell. Whatever was cut off is zero.
type Header struct {
	Fragment bool
	// Established is set for a TCP segment with ACK, and without SYN or RST.
	Established bool
	dscp, label uint32
}

// ReadHeader reads an IPv4 or IPv6 packet. It does not follow extension headers.
func ReadHeader(ip []byte) (h Header) {
	var protocol byte
	var length int
	switch be := binary.BigEndian; {
	case len(ip) >= 20 && ip[0]>>4 == 4:
		protocol, length = ip[9], max(20, int(ip[0]&0xf)*4)
		h = Header{Fragment: be.Uint16(ip[6:])&0x3fff != 0, dscp: uint32(ip[1] >> 2), label: uint32(be.Uint16(ip[4:]))}
	case len(ip) >= 40 && ip[0]>>4 == 6:
		protocol, length = ip[6], 40
		h = Header{Fragment: protocol == protocolFragment, label: be.Uint32(ip) & 0xfffff}
	}
	if flags := length + 13; protocol == protocolTCP && !h.Fragment && flags < len(ip) {
		h.Established = ip[flags]&(flagSYN|flagRST|flagACK) == flagACK
	}
	return h
}

// Mark returns the value of a carrier's field.
func (h Header) Mark(c bgp.Carrier) uint32 {
	if c == bgp.DSCP {
		return h.dscp
	}
	return h.label
}
