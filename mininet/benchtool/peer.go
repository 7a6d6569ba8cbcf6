package main

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// now reads the clock of Python's time.monotonic, in seconds.
func now() float64 {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &t) // this clock always exists
	return float64(t.Nano()) / 1e9
}

// peer is a BGP neighbour that feeds routes, or holds those that it hears. One
// goroutine calls its methods. Each session has two more, to read and to keep it
// alive, and one while it sends.
type peer struct {
	feed
	// local and remote have one address for each session, IPv4 first.
	local  []netip.Addr
	remote []netip.AddrPort
	hold   time.Duration
	routes []route
	sink   *sink

	// prepared holds the UPDATEs for each session.
	prepared    [][]byte
	churnedFrom uint16 // the edition before the last churn
	sessions    []*session
	// up ends with the sessions, and its cause says why.
	up                        context.Context
	down                      context.CancelCauseFunc
	running, sending, churner sync.WaitGroup
	stalled, churning         atomic.Bool
}

// start runs a part of a session, whose failure is a lapse.
func (p *peer) start(group *sync.WaitGroup, i int, part func() error) {
	group.Go(func() {
		if err := part(); err != nil {
			p.down(fmt.Errorf("the BGP session with %s lapsed: %w", p.remote[i].Addr(), err))
		}
	})
}

func (p *peer) connect() error {
	p.up, p.down = context.WithCancelCause(context.Background())
	for i, local := range p.local {
		s, err := dial(p.up, p.asn, p.local[0], local, p.remote[i], p.hold)
		if err != nil {
			return err
		}
		p.sessions = append(p.sessions, s)
		p.start(&p.running, i, func() error { return s.keepAlive(p.up) })
		p.start(&p.running, i, func() error { return p.listen(s) })
	}
	return nil
}

func (p *peer) listen(s *session) error {
	for {
		for p.stalled.Load() && p.up.Err() == nil {
			time.Sleep(10 * time.Millisecond)
		}
		u, err := s.readUpdate()
		if err != nil {
			return err
		}
		p.sink.hear(u)
	}
}

func (p *peer) disconnect() {
	if p.sessions == nil {
		return
	}
	p.down(nil)
	for _, s := range p.sessions {
		s.close()
	}
	p.churn(false)
	p.sending.Wait()
	p.running.Wait()
	p.sessions = nil
}

// lapse returns the error that ended a session, if one has.
func (p *peer) lapse() error {
	if p.sessions == nil {
		return nil
	}
	return context.Cause(p.up)
}

// prepare encodes ahead of time, so that sending costs next to nothing.
func (p *peer) prepare(edition uint16, routes []route, end bool) {
	p.edition, p.prepared = edition, nil
	for _, local := range p.local {
		p.prepared = append(p.prepared, p.encode(routes, local, end))
	}
}

// send starts to send what is prepared, on all sessions at once, and returns the time.
func (p *peer) send() float64 {
	p.sending.Wait()
	at := now()
	for i, s := range p.sessions {
		wire := p.prepared[i]
		p.start(&p.sending, i, func() error { return s.write(wire) })
	}
	return at
}

// churn starts to send one edition of the table after another, as fast as the
// router reads them, or ends that after the edition in progress. In between,
// nothing else may prepare or send.
func (p *peer) churn(on bool) {
	if p.churning.Store(on); !on {
		p.churner.Wait()
		return
	}
	p.churnedFrom = p.edition
	p.churner.Go(func() {
		for more := true; more; more = p.churning.Load() && p.up.Err() == nil {
			p.prepare(p.edition+1, p.routes, false)
			p.send()
		}
	})
}

// await waits until the sink holds exactly n routes, and returns since when it has.
func (p *peer) await(edition *uint16, n int, patience time.Duration) (float64, error) {
	for timeout := time.After(patience); ; {
		held, since := p.sink.held(edition)
		if held == n {
			return since, nil
		}
		select {
		case <-p.sink.changed:
			if max(n-held, held-n) > 1000 {
				time.Sleep(5 * time.Millisecond) // spares the readers a wake-up for each UPDATE
			}
		case <-p.up.Done():
			return 0, p.lapse()
		case <-timeout:
			return 0, fmt.Errorf("holding %d routes after %s, not %d", held, patience, n)
		}
	}
}
