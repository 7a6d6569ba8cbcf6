package controller

import (
	"net/netip"
	"time"

	"go.uber.org/zap"

	"spoofgate/bgp"
)

const (
	// A session that sends no End-of-RIB is taken to have sent all its routes once
	// no route has come for quietSession, or it has been up for longSession.
	quietSession = 5 * time.Second
	longSession  = 10 * time.Minute
	// restartedSilence is how long a neighbour that says it has restarted gets to send
	// its routes, before it is taken to be waiting for ours. FRR says so for minutes.
	restartedSilence = time.Second
	// relearnAtMost is how long we wait at the start for switches and neighbours that stay away.
	relearnAtMost = time.Minute
)

// relearning follows the daemon from its start until its routes are whole. Until
// then the switches go on by the flows of an earlier run, if they have any.
type relearning struct {
	started time.Time
	heardAt time.Time                // of the last route
	loaded  map[netip.Addr]time.Time // the Since of each session that has sent all its routes
	// surveyed holds the switches that have been read, and whether the router has
	// taken over the hosts that they know.
	surveyed map[string]bool

	// restarting is set while the neighbours go by an earlier run's announcements.
	restarting bool
	// These are set in this order: all routes have come; the apps have seen them all.
	heardAll, relearned bool
	// previewed and unblocked are the same for the neighbours that restart with us.
	previewed, unblocked bool
	// The announcements up to this serial, and the flows up to this generation, end the wait.
	lastSerial, lastGeneration uint64
}

// noteSurvey takes in what a switch was found to hold.
func (e *engine) noteSurvey(name string, earlierFlows bool) {
	if _, known := e.surveyed[name]; known || e.heardAll {
		return
	}
	if e.surveyed[name] = e.routed == nil; e.routed == nil {
		return
	}
	if earlierFlows {
		e.restarting = true
		e.speaker.Restarting(true)
	} else {
		e.base.Resettle()
	}
	e.base.Pause(e.restarting)
}

// tickRelearning notices when the routes have come.
func (e *engine) tickRelearning(now time.Time) {
	if e.heardAll || !e.leading {
		return
	}
	switch all, allButRestarting := e.heard(now); {
	case all:
		if e.heardAll = true; e.routed != nil {
			e.base.Pause(false)
		}
	case allButRestarting && e.restarting && !e.previewed:
		// They wait for our routes as we do for theirs, so they get what we have.
		e.previewed = true
		e.base.Preview()
	}
}

// stepRelearning runs after the apps' step. It lets go of the earlier run's flows
// once all routes are decided, and then of its announcements.
func (e *engine) stepRelearning(now time.Time) {
	decided := e.routed == nil || !e.base.Busy()
	switch {
	case e.heardAll && !e.relearned && decided:
		e.relearned = true
		e.switches.Release()
		e.apply()
		close(e.loadedFIB)
		if e.routed != nil {
			e.lastSerial, e.lastGeneration = e.outbox.serial, e.applied()
			e.base.Relearned(e.clock.read(now))
		}
	case e.relearned && e.restarting && !e.outbox.holds(e.lastSerial) && e.installed() >= e.lastGeneration:
		e.restarting = false
		e.speaker.Restarting(false)
		e.log.Info("the routes are whole again", zap.Duration("after", now.Sub(e.started)))
	case e.previewed && !e.unblocked && decided && !e.outbox.holds(e.outbox.serial):
		if speaker, ok := e.speaker.(bgp.Unblocker); ok {
			speaker.Unblock()
		}
		e.unblocked = true
	}
}

// heard reports whether every session that is coming has sent all its routes, and
// whether all have but those of neighbours that have restarted too.
func (e *engine) heard(now time.Time) (all, allButRestarting bool) {
	patient := now.Sub(e.started) < relearnAtMost
	for name := range e.status {
		if !e.surveyed[name] && patient {
			return false, false
		}
	}
	all = true
	for _, s := range e.source.Status().Sessions {
		port := s.Neighbor.Port
		switch {
		case s.Restarting && !s.Synced && e.restarting && patient && now.Sub(s.Since) >= restartedSilence:
			all = false
		case e.loading(now, s), s.State != bgp.Established && patient && (port == nil || !e.down[port.Socket]):
			return false, false
		}
	}
	return all, true
}

// loading reports whether a session is up and has not yet sent all its routes.
func (e *engine) loading(now time.Time, s bgp.Session) bool {
	if s.State != bgp.Established || e.loaded[s.Peer].Equal(s.Since) {
		return false
	}
	up, quiet := now.Sub(s.Since), quietSession
	if s.Graceful && e.restarting {
		quiet = relearnAtMost // End-of-RIB will come, and routes that go early lose packets
	}
	if up >= longSession || s.Synced && len(e.source.Updates()) == 0 || min(up, now.Sub(e.heardAt)) >= quiet {
		e.loaded[s.Peer] = s.Since
		return false
	}
	return true
}
