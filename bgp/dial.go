package bgp

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"spoofgate/internal/tcpguard"
)

const (
	firstRetry, lastRetry = 200 * time.Millisecond, 3 * time.Second
	// dialPatience is short, so that a SYN lost on a link that is just coming up
	// does not cost the second that the kernel would wait.
	dialPatience = 400 * time.Millisecond
	// maxConnections bounds a peer's sockets, with those that are being closed.
	maxConnections = 8
)

func (p *peer) willing() bool { return p.enabled && !p.penalty.pending() && p.s.ctx.Err() == nil }

// connect starts to dial, unless there is no need or we already do.
func (p *peer) connect() {
	if !p.willing() || p.current != nil || p.dialled != nil || p.stopDialling != nil {
		return
	}
	ctx, cancel := context.WithCancel(p.s.ctx)
	wait, t := p.backoff, p.transport
	p.stopDialling, p.backoff = cancel, min(max(wait*3/2, firstRetry), lastRetry)
	p.s.running.Go(func() {
		select {
		case <-time.After(wait - rand.N(wait/2+1)):
		case <-ctx.Done():
			return
		}
		attempt, stop := context.WithTimeout(ctx, dialPatience+wait)
		defer stop()
		sock, err := tcpguard.Dial(attempt, t.local, netip.AddrPortFrom(p.addr, p.s.opts.Port), t.guard)
		p.s.mu.Lock()
		defer p.s.mu.Unlock()
		if ctx.Err() != nil {
			if err == nil {
				_ = sock.Close()
			}
			return
		}
		if p.hangUp(); err == nil {
			p.dialled = p.newConn(sock)
		} else if p.lastError == "" { // a session's last words say more
			p.lastError = dialError(err, t.guard)
		}
		p.connect()
	})
}

// dialError points at the guards, as a mismatch in them looks like silence.
func dialError(err error, g tcpguard.Guard) string {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Timeout() && (g.Password != "" || g.TTL) {
		return fmt.Sprint(err, "; do both ends have the same password and TTL security?")
	}
	return err.Error()
}

func (p *peer) hangUp() {
	if p.stopDialling != nil {
		p.stopDialling()
		p.stopDialling = nil
	}
}

// admit takes a connection that the peer has opened.
func (p *peer) admit(sock *net.TCPConn) {
	if !p.willing() || p.connections >= maxConnections {
		_ = sock.Close()
		return
	}
	if err := tcpguard.Admit(sock, p.addr, p.guard); err != nil {
		_ = sock.Close()
		p.refused(err)
		return
	}
	p.end(p.accepted, errReplaced)
	p.accepted = p.newConn(sock)
}
