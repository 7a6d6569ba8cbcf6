package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"spoofgate/internal/api"
	"spoofgate/internal/cluster"
)

var errDeposed = errors.New("another replica leads")

// replica is the daemon's place among its replicas.
type replica struct {
	member *cluster.Member // nil for a single daemon
	// leading is set, and led closed, once the daemon may write to the switches.
	leading bool
	led     chan struct{}
}

// campaign waits to be elected, has the engine take over, and returns errDeposed
// once another replica has. Losing etcd alone does not end it.
func (e *engine) campaign(ctx context.Context) error {
	term, err := e.member.Campaign(ctx)
	if err != nil {
		return err
	}
	defer term.Resign()
	k := newKeeper(term)
	if err := e.call(ctx, func(now time.Time) error {
		if e.routed != nil {
			if err := e.restore(ctx, k); err != nil {
				return err
			}
		}
		e.lead(now)
		e.step(now)
		e.switches.Lead(term.Generation())
		return nil
	}); err != nil {
		return err
	}
	e.log.Info("this replica leads", zap.Uint64("generation", term.Generation()))
	writing, stop := context.WithCancel(ctx)
	written := make(chan struct{})
	go func() { k.run(writing); close(written) }()
	defer func() { stop(); <-written }()
	select {
	case <-term.Deposed():
	case <-e.switches.Deposed():
	case <-ctx.Done():
		<-e.stopped // a successor must not start while we still write
		return ctx.Err()
	}
	e.ports.stop()
	return errDeposed
}

func (e *engine) lead(now time.Time) {
	e.leading, e.started = true, now
	close(e.led)
}

func (e *engine) role() (role, leader string) {
	switch {
	case e.member == nil:
		return api.Single, ""
	case e.leading:
		return api.Leader, e.cfg.Cluster.Name
	}
	return api.Standby, e.member.Status().Leader
}

func (e *engine) errStandby() error {
	s := e.member.Status()
	if s.Leader == "" {
		return errors.New("this replica is on standby, and knows of no leader")
	}
	return fmt.Errorf("this replica is on standby; ask the leader, %s", cmp.Or(s.URL, s.Leader))
}
