package bgp

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"spoofgate/internal/bgpwire"
)

// farewellTime is how long a NOTIFICATION has to get through.
const farewellTime = 500 * time.Millisecond

// notified is a NOTIFICATION that the neighbour has sent.
type notified bgpwire.Notification

func (n notified) Error() string { return "received: " + bgpwire.Notification(n).Error() }

// harmless reports whether a connection's end says nothing against the
// neighbour's routes: no NOTIFICATION came with it, or that of a collision.
func harmless(cause error) bool {
	if n, ok := errors.AsType[notified](cause); ok {
		return n.Reason == bgpwire.Collision
	}
	n, ok := errors.AsType[bgpwire.Notification](cause)
	return !ok || n.Reason == bgpwire.Collision
}

func describe(cause error) string {
	if _, ok := errors.AsType[bgpwire.Notification](cause); ok {
		return fmt.Sprint("sent: ", cause)
	}
	if errors.Is(cause, io.EOF) {
		return "the neighbour closed the connection"
	}
	return cause.Error()
}

// expect reads one message and not a byte more, as another reads on from there.
func expect(conn io.Reader, want bgpwire.Kind, otherwise bgpwire.Reason) ([]byte, error) {
	read := func(size int) ([]byte, error) {
		b := make([]byte, size)
		_, err := io.ReadFull(conn, b)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			err = bgpwire.Notification{Reason: bgpwire.HoldExpired}
		}
		return b, err
	}
	header, err := read(bgpwire.HeaderSize)
	if err != nil {
		return nil, err
	}
	kind, size, err := bgpwire.Header(header)
	if err != nil {
		return nil, err
	}
	if kind != want && kind != bgpwire.KindNotification {
		return nil, bgpwire.Notification{Reason: otherwise}
	}
	body, err := read(size - bgpwire.HeaderSize)
	if err == nil && kind != want {
		err = notified(bgpwire.ParseNotification(body))
	}
	return body, err
}

// takeLeave closes a connection. If cause holds a Notification, it first
// sends that, behind the rest of any message that was cut short.
func takeLeave(conn *net.TCPConn, unsent []byte, cause error) {
	if n, ok := errors.AsType[bgpwire.Notification](cause); ok {
		_ = conn.SetDeadline(time.Now().Add(farewellTime))
		// To close a socket with unread data resets it, which could discard the message.
		if _, err := conn.Write(n.Append(unsent)); err == nil && conn.CloseWrite() == nil {
			_, _ = io.Copy(io.Discard, conn)
		}
	}
	_ = conn.Close()
}

func checkAS(theirs bgpwire.Open, want uint32) error {
	if theirs.ASN == want {
		return nil
	}
	return fmt.Errorf("the neighbour is AS %d, not %d: %w", theirs.ASN, want, bgpwire.Notification{Reason: bgpwire.BadPeerAS})
}

// shakeHands exchanges OPEN and KEEPALIVE. judge is given the body of the other's OPEN.
// Our KEEPALIVE waits for the other's for as long as patience says.
func shakeHands(conn net.Conn, open []byte, patience time.Duration, judge func([]byte) error) error {
	if _, err := conn.Write(open); err != nil {
		return err
	}
	body, err := expect(conn, bgpwire.KindOpen, bgpwire.UnexpectedInOpenSent)
	if err == nil {
		err = judge(body)
	}
	if err != nil {
		return err
	}
	confirm := sync.OnceValue(func() error {
		_, err := conn.Write(bgpwire.AppendKeepalive(nil))
		return err
	})
	if patience == 0 {
		_ = confirm() // the call below returns the error
	} else {
		defer time.AfterFunc(patience, func() { _ = confirm() }).Stop()
	}
	if _, err = expect(conn, bgpwire.KindKeepalive, bgpwire.UnexpectedInConfirm); err != nil {
		return err
	}
	return confirm()
}

// inbox cuts a session's bytes into messages, and keeps its hold timer.
type inbox struct {
	hold   time.Duration
	buffer []byte // its content is the start of a message
	// silence is the time spent waiting since the last message. Time that we spend
	// otherwise is not the neighbour's fault, and does not count.
	silence time.Duration
}

const readSize = 64 << 10

func newInbox(hold time.Duration) *inbox {
	return &inbox{hold: hold, buffer: make([]byte, 0, readSize)}
}

// deadline is the one to set for the next read.
func (in *inbox) deadline() time.Time {
	if in.hold == 0 {
		return time.Time{}
	}
	return time.Now().Add(max(in.hold-in.silence, time.Millisecond))
}

// read hands on the UPDATEs and ROUTE-REFRESHes that one read completes. An error
// ends the session; a deadline that was brought forward is none.
func (in *inbox) read(conn io.Reader, handle func(bgpwire.Kind, []byte) error) error {
	start := time.Now()
	n, err := conn.Read(in.buffer[len(in.buffer):readSize])
	in.silence += time.Since(start)
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	b := in.buffer[:len(in.buffer)+n]
	for len(b) >= bgpwire.HeaderSize {
		kind, size, err := bgpwire.Header(b)
		if err != nil {
			return err
		}
		if size > len(b) {
			break
		}
		switch body := b[bgpwire.HeaderSize:size]; kind {
		case bgpwire.KindNotification:
			err = notified(bgpwire.ParseNotification(body))
		case bgpwire.KindOpen:
			err = bgpwire.Notification{Reason: bgpwire.UnexpectedInSession}
		case bgpwire.KindUpdate, bgpwire.KindRefresh:
			err = handle(kind, body)
		}
		if err != nil {
			return err
		}
		b, in.silence = b[size:], 0
	}
	if in.buffer = append(in.buffer[:0], b...); in.hold > 0 && in.silence >= in.hold {
		return bgpwire.Notification{Reason: bgpwire.HoldExpired}
	}
	return nil
}
