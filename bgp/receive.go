package bgp

import (
	"errors"
	"os"
	"time"

	"spoofgate/internal/bgpwire"
	"spoofgate/internal/topology"
)

const readSize = 64 << 10

// importer is the goroutine that reads a peer's sessions, one after the other,
// and owns its routes. It reads no faster than Updates is drained, which slows
// the neighbour down through TCP.
type importer struct {
	p      *peer
	routes prefixMap[*Path]
	stale  int
	// neighbor and networks are what the routes were checked against.
	neighbor *topology.Neighbor
	networks *networks
	recent   recentPaths

	// The rest is about the session that is being read.
	conn   *conn
	parser *bgpwire.Parser
	buffer []byte // its content is the start of a message
	// silence is the time spent waiting since the last message. Time that we spend
	// otherwise is not the neighbour's fault, and does not count toward its hold time.
	silence time.Duration
	// choosy is set if a route was rejected that another configuration might accept.
	choosy bool
}

func newImporter(p *peer) *importer { return &importer{p: p, neighbor: p.neighbor} }

func (in *importer) run() {
	p, s := in.p, in.p.s
	for s.ctx.Err() == nil {
		s.mu.Lock()
		todo, c, neighbor, networks := p.chores, p.current, p.neighbor, s.networks
		if p.chores = (chores{}); p.gone && in.routes.size() == 0 {
			delete(s.peers, p.addr)
			s.mu.Unlock()
			return
		}
		in.follow(c)
		s.mu.Unlock()

		switch {
		case todo != (chores{}) || neighbor != in.neighbor || networks != in.networks:
			in.do(todo)
			in.recheck(neighbor, networks)
		case c != nil:
			if err := in.read(); err != nil {
				_ = c.end(err)
			}
		default:
			select {
			case <-p.wake:
			case <-s.ctx.Done():
			}
		}
	}
}

// follow readies the next read. It needs speaker.mu, so that no poke is missed.
func (in *importer) follow(c *conn) {
	if c != in.conn {
		in.conn, in.parser, in.buffer, in.silence, in.choosy = c, nil, nil, 0, false
	}
	if c == nil {
		return
	}
	if in.parser == nil {
		in.parser = &bgpwire.Parser{Family: in.p.family, Narrow: c.theirs.Narrow, OwnType: in.p.s.opts.AttributeType}
		in.buffer = make([]byte, 0, readSize)
	}
	var deadline time.Time
	if c.hold() > 0 {
		deadline = time.Now().Add(max(c.hold()-in.silence, time.Millisecond))
	}
	_ = c.SetReadDeadline(deadline)
}

// read handles what one read brings. An error ends the session.
func (in *importer) read() error {
	c, start := in.conn, time.Now()
	n, err := c.Read(in.buffer[len(in.buffer):readSize])
	in.silence += time.Since(start)
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	b := in.buffer[:len(in.buffer)+n]
	for len(b) >= bgpwire.HeaderSize && !c.ended.Load() {
		kind, size, err := bgpwire.Header(b)
		if err != nil {
			return err
		}
		if size > len(b) {
			break
		}
		if err := in.handle(kind, b[bgpwire.HeaderSize:size]); err != nil {
			return err
		}
		b, in.silence = b[size:], 0
	}
	in.buffer = append(in.buffer[:0], b...)
	if c.hold() > 0 && in.silence >= c.hold() {
		return bgpwire.Notification{Reason: bgpwire.HoldExpired}
	}
	return nil
}

func (in *importer) handle(kind bgpwire.Kind, body []byte) error {
	switch kind {
	case bgpwire.KindUpdate:
		u, err := in.parser.Parse(body)
		if err != nil {
			return err
		}
		if in.update(u); u.EndOfRIB {
			in.endOfRIB()
		}
	case bgpwire.KindNotification:
		return notified(bgpwire.ParseNotification(body))
	case bgpwire.KindRefresh:
		if bgpwire.AsksRefresh(body, in.p.family) {
			in.p.s.exports.resend(in.conn.feed)
		}
	case bgpwire.KindOpen:
		return bgpwire.Notification{Reason: bgpwire.UnexpectedInSession}
	}
	return nil
}

func (in *importer) endOfRIB() {
	in.do(chores{dropStale: true})
	_ = in.conn.locked(func() {
		if in.conn.synced = true; in.conn == in.p.current {
			in.p.staleAlarm.stop()
		}
	})
}

func (in *importer) deliver(u Update) {
	select {
	case in.p.s.updates <- u: // a select of one case is several times cheaper
		return
	default:
	}
	select {
	case in.p.s.updates <- u:
	case <-in.p.s.ctx.Done():
	}
}
