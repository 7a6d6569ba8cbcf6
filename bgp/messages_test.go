package bgp

import (
	"net"
	"testing"
	"testing/synctest"
	"time"

	"spoofgate/internal/bgpwire"
)

func TestKeepaliveWaitsForTheNeighboursButNotForEver(t *testing.T) {
	const theirDelay = restartPatience / 5
	for _, tc := range []struct {
		patience, want time.Duration
		theyGoFirst    bool
	}{{0, 0, false}, {restartPatience, theirDelay, true}, {restartPatience, restartPatience, false}} {
		synctest.Test(t, func(t *testing.T) {
			ours, theirs := net.Pipe()
			open, start, done := (&bgpwire.Open{ASN: ourASN, ID: 1}).Append(nil, bgpwire.IPv4), time.Now(), make(chan error)
			go func() { done <- shakeHands(ours, open, tc.patience, func([]byte) error { return nil }) }()
			_, _ = expect(theirs, bgpwire.KindOpen, bgpwire.UnexpectedInOpenSent)
			if _, _ = theirs.Write(open); tc.theyGoFirst {
				time.Sleep(theirDelay)
				_, _ = theirs.Write(bgpwire.AppendKeepalive(nil))
			}
			if _, err := expect(theirs, bgpwire.KindKeepalive, bgpwire.UnexpectedInConfirm); err != nil || time.Since(start) != tc.want {
				t.Errorf("%+v: after %s: %v", tc, time.Since(start), err)
			}
			if !tc.theyGoFirst {
				_, _ = theirs.Write(bgpwire.AppendKeepalive(nil))
			}
			if err := <-done; err != nil {
				t.Error(err)
			}
		})
	}
}
