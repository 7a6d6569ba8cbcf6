package controller

import (
	"context"
	"time"

	"spoofgate/apps/base"
	"spoofgate/bgp"
	"spoofgate/internal/auditlog"
)

const (
	// claimRetry is the pause after a change for a claim has failed.
	claimRetry = 5 * time.Second
	// An enclosed invocation with less than claimMargin left is renewed for claimExtension.
	claimMargin, claimExtension = time.Minute, 10 * time.Minute
)

// tickClaims has the invocations of alerts follow the wider ones around them,
// since no further notification need come.
func (e *engine) tickClaims(ctx context.Context, at time.Time, own []bgp.Terms) {
	if at.Before(e.claimsAt) {
		return
	}
	for _, t := range own {
		key := claimRecord + t.Prefix.String()
		c := e.claims[key]
		if !c.holds(t) {
			continue
		}
		wider, enclosed := enclosing(own, t.Prefix)
		entry := auditlog.Entry{Who: c.Token, Prefix: t.Prefix.String(), Invocation: formatID(t.ID), Result: auditlog.Done}
		var err error
		switch mode, left := c.mode(enclosed), t.Expiry().Sub(at); {
		case len(c.Firing) == 0 && !enclosed:
			entry.Action, entry.Reason = "revoke", "its alerts are resolved, and the wider invocation has ended"
			err = e.revokeFor(ctx, at, key, t.Prefix)
		case mode != t.Mode || enclosed && left < claimMargin && t.Expires < wider.Expires:
			entry.Action, entry.Mode, entry.Reason = "renew", mode.String(), "an alert's invocation follows a wider one"
			_, err = e.invokeFor(ctx, at, key, c, base.Request{Prefix: t.Prefix, Mode: mode, Duration: max(left, claimExtension+2*t.Settle)})
		default:
			continue
		}
		if err != nil {
			entry.Result, entry.Reason, e.claimsAt = auditlog.Refused, err.Error(), at.Add(claimRetry)
		}
		e.access.audit.Record(entry)
		own = e.base.Own(at) // for enclosing; the loop keeps its list
	}
}
