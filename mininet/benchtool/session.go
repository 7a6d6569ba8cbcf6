package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"spoofgate/bgp"
	"spoofgate/internal/bgpwire"
)

const (
	bgpPort       = 179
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
	message [bgpwire.MaxSize]byte
	parser  bgpwire.Parser
}

func familyOf(a netip.Addr) bgpwire.Family {
	if a.Is4() {
		return bgpwire.IPv4
	}
	return bgpwire.IPv6
}

// dial tries until the router takes the session, which it may refuse for a while after the last.
func dial(ctx context.Context, asn uint32, id, local netip.Addr, remote netip.AddrPort, hold time.Duration) (*session, error) {
	open := bgpwire.Open{ASN: asn, ID: be.Uint32(id.AsSlice()), Hold: hold}.Append(nil, familyOf(local))
	dialer := net.Dialer{Timeout: 500 * time.Millisecond, LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(local, 0))}
	for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		conn, err := dialer.DialContext(ctx, "tcp", remote.String())
		if err == nil {
			s := &session{conn: conn, in: bufio.NewReaderSize(conn, 1<<18), hold: hold}
			s.parser.Family, s.parser.OwnType = familyOf(local), bgp.DefaultAttributeType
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
	for _, message := range [][]byte{open, bgpwire.AppendKeepalive(nil)} {
		if err := s.write(message); err != nil {
			return err
		}
		// Each is answered with its like.
		if kind, _, err := s.read(); err != nil {
			return err
		} else if kind != bgpwire.Kind(message[bgpwire.HeaderSize-1]) {
			return fmt.Errorf("a message of type %d while opening", kind)
		}
	}
	return nil
}

// read returns the next message, whose body lasts until the next call. Silence
// for the hold time is an error, and so is a NOTIFICATION.
func (s *session) read() (kind bgpwire.Kind, body []byte, err error) {
	if s.in.Buffered() < bgpwire.MaxSize { // else the message is here already
		if err := s.conn.SetReadDeadline(time.Now().Add(s.hold)); err != nil {
			return 0, nil, err
		}
	}
	if _, err := io.ReadFull(s.in, s.message[:bgpwire.HeaderSize]); err != nil {
		return 0, nil, err
	}
	kind, size, err := bgpwire.Header(s.message[:])
	if err != nil {
		return 0, nil, err
	}
	body = s.message[bgpwire.HeaderSize:size]
	if _, err = io.ReadFull(s.in, body); err == nil && kind == bgpwire.KindNotification {
		err = fmt.Errorf("the router says: %w", bgpwire.ParseNotification(body))
	}
	return kind, body, err
}

// readUpdate skips other messages. A faulty UPDATE is an error.
func (s *session) readUpdate() (*bgpwire.Update, error) {
	for {
		kind, body, err := s.read()
		if err != nil {
			return nil, err
		}
		if kind == bgpwire.KindUpdate {
			u, err := s.parser.Parse(body)
			if err != nil {
				return nil, err
			}
			return u, u.Fault
		}
	}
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
		if err := s.write(bgpwire.AppendKeepalive(nil)); err != nil {
			return err
		}
	}
}

func (s *session) close() {
	// The router may be gone or not reading, and then closing says enough.
	_ = s.conn.SetWriteDeadline(time.Now().Add(time.Second))
	_ = s.write(bgpwire.Notification{Reason: bgpwire.Shutdown}.Append(nil))
	s.conn.Close()
}
