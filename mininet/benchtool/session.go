package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

const (
	connectWithin = time.Minute
	// writeAtOnce bounds how long a KEEPALIVE waits behind UPDATEs.
	writeAtOnce = 1 << 16
)

// session is a BGP connection for one family. It only dials, and does without
// graceful restart, so its routes go when it does.
type session struct {
	conn net.Conn
	in   *bufio.Reader
	hold time.Duration
	// writing keeps messages whole.
	writing sync.Mutex
	body    [1 << 16]byte
}

func serialize(m *packet.BGPMessage) []byte {
	wire, _ := m.Serialize() // fails only for long messages
	return wire
}

// dial tries until the router takes the session, which it may refuse for a while after the last.
func dial(ctx context.Context, asn uint32, id, local netip.Addr, remote netip.AddrPort, hold time.Duration) (*session, error) {
	family := packet.RF_IPv6_UC
	if local.Is4() {
		family = packet.RF_IPv4_UC
	}
	open := serialize(packet.NewBGPOpenMessage(uint16(asn), uint16(hold.Seconds()), id.String(), []packet.OptionParameterInterface{
		packet.NewOptionParameterCapability([]packet.ParameterCapabilityInterface{packet.NewCapMultiProtocol(family), packet.NewCapFourOctetASNumber(asn)}),
	}))
	dialer := net.Dialer{Timeout: 500 * time.Millisecond, LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(local, 0))}
	for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		conn, err := dialer.DialContext(ctx, "tcp", remote.String())
		if err == nil {
			s := &session{conn: conn, in: bufio.NewReaderSize(conn, 1<<18), hold: hold}
			if err = s.greet(open); err == nil {
				return s, nil
			}
			conn.Close()
		}
		if time.Since(start) > connectWithin || ctx.Err() != nil {
			return nil, fmt.Errorf("no BGP session with %s: %w", remote.Addr(), err)
		}
	}
}

func (s *session) greet(open []byte) error {
	for _, message := range [][]byte{open, serialize(packet.NewBGPKeepAliveMessage())} {
		if err := s.write(message); err != nil {
			return err
		}
		// Each is answered with its like.
		if kind, _, err := s.read(); err != nil {
			return err
		} else if kind != message[headerSize-1] {
			return fmt.Errorf("a message of type %d while opening", kind)
		}
	}
	return nil
}

// read returns the next message, whose body lasts until the next call. Silence
// for the hold time is an error, and so is a NOTIFICATION.
func (s *session) read() (kind byte, body []byte, err error) {
	if s.in.Buffered() < packet.BGP_MAX_MESSAGE_LENGTH { // else the message is here already
		if err := s.conn.SetReadDeadline(time.Now().Add(s.hold)); err != nil {
			return 0, nil, err
		}
	}
	if _, err := io.ReadFull(s.in, s.body[:headerSize]); err != nil {
		return 0, nil, err
	}
	size, kind := int(be.Uint16(s.body[16:])), s.body[headerSize-1]
	if size < headerSize {
		return 0, nil, errors.New("a message is shorter than its header")
	}
	body = s.body[headerSize:size]
	if _, err = io.ReadFull(s.in, body); err == nil && kind == packet.BGP_MSG_NOTIFICATION {
		err = fmt.Errorf("NOTIFICATION with code and subcode %d", body[:min(len(body), 2)])
	}
	return kind, body, err
}

// write sends whole messages.
func (s *session) write(wire []byte) error {
	for len(wire) > 0 {
		n := 0
		for n < min(len(wire), writeAtOnce) {
			n += int(be.Uint16(wire[n+16:]))
		}
		s.writing.Lock()
		_, err := s.conn.Write(wire[:n])
		s.writing.Unlock()
		if err != nil {
			return err
		}
		wire = wire[n:]
	}
	return nil
}

func (s *session) keepAlive(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(s.hold / 3):
		}
		if err := s.write(serialize(packet.NewBGPKeepAliveMessage())); err != nil {
			return err
		}
	}
}

func (s *session) close() {
	// The router may be gone or not reading, and then closing says enough.
	_ = s.conn.SetWriteDeadline(time.Now().Add(time.Second))
	_ = s.write(serialize(packet.NewBGPNotificationMessage(packet.BGP_ERROR_CEASE, packet.BGP_ERROR_SUB_ADMINISTRATIVE_RESET, nil)))
	s.conn.Close()
}
