package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"reflect"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"spoofgate/apps/base"
	"spoofgate/internal/auditlog"
	"spoofgate/internal/config"
)

type notificationRequest struct {
	Mode string `query:"mode" enum:"enforce,monitor" default:"enforce"`
	// The default outlasts Alertmanager's default repeat_interval.
	Duration string `query:"duration" maxLength:"32" default:"5h" doc:"It must be longer than the route's repeat_interval."`
	RawBody  []byte
}

// Values of AlertResult.Result.
const (
	AlertInvoked   = "invoked"
	AlertRenewed   = "renewed"
	AlertRevoked   = "revoked"
	AlertUnchanged = "unchanged"
	AlertCovered   = "covered"
	alertRefused   = "refused"
)

// AlertResult says what became of the alerts about one prefix.
type AlertResult struct {
	Prefix     string `json:"prefix"`
	Result     string `json:"result" enum:"invoked,renewed,revoked,unchanged,covered,refused" doc:"Covered means that someone else's invocation is left alone."`
	Invocation string `json:"invocation,omitempty"`
	Error      string `json:"error,omitempty"`
}

// AlertResults has an entry for each prefix of a notification.
type AlertResults struct {
	Results []AlertResult `json:"results"`
}

// AlertChange is what a notification says about one prefix.
type AlertChange struct {
	// Token names the sender. Only its alerts renew or revoke what they started.
	Token  string
	Prefix netip.Prefix
	// Firing and Resolved hold hashes of the alerts' labels.
	Firing, Resolved []uint64
	Monitor          bool
	Duration         time.Duration
	// Unpaid makes a change fail with ErrUnpaid if it would invoke or renew.
	Unpaid bool
}

// ErrUnpaid says that an AlertChange must first be charged to its token's share.
var ErrUnpaid = errors.New("the change has not been charged to the token")

func (a routes) handleAlerts(r restricted) {
	op := a.operation("POST /v1/alertmanager", invokers, "alertmanager", "Invoke for firing alerts, and revoke for resolved ones")
	op.MaxBodyBytes, op.SkipValidateBody, op.Middlewares = maxNotification, true, huma.Middlewares{oneAtATime}
	huma.Register(a, op, func(ctx context.Context, in *notificationRequest) (*reply[AlertResults], error) {
		results, err := r.notify(ctx, in)
		return &reply[AlertResults]{http.StatusOK, results}, err
	})
	spec := a.OpenAPI()
	spec.Paths[op.Path].Post.RequestBody.Content = map[string]*huma.MediaType{
		"application/json": {Schema: spec.Components.Schemas.Schema(reflect.TypeFor[Notification](), true, "")},
	}
}

// oneAtATime has a token's requests wait for each other before their bodies are read.
func oneAtATime(ctx huma.Context, next func(huma.Context)) {
	turn := visitOf(ctx.Context()).notifying
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
		next(ctx)
	case <-ctx.Context().Done():
		ctx.SetStatus(http.StatusServiceUnavailable)
	}
}

// notify does all that it can. Alertmanager repeats a notification only after a 5xx, and
// reports no resolution for one that failed. So the answer is 503 if trying again may
// help, and another error only if no alert was of use.
func (r restricted) notify(ctx context.Context, in *notificationRequest) (AlertResults, error) {
	v, out := visitOf(ctx), AlertResults{Results: []AlertResult{}}
	duration, err := config.ParseDuration(in.Duration)
	if err != nil || duration == 0 {
		return out, httpError(ctx, base.Refuse(base.ErrInvalid, "duration: %v", cmp.Or(err, errors.New("it must be more than 0"))))
	}
	groups, err := readNotification(in.RawBody)
	if err != nil {
		return out, httpError(ctx, err)
	}
	var refusal, passing error
	taken := len(groups) == 0
	for _, g := range groups {
		result, err := AlertResult{}, g.err
		if err == nil {
			result, err = r.Alert(ctx, AlertChange{Token: v.Name, Prefix: g.prefix, Firing: g.firing, Resolved: g.resolved, Monitor: in.Mode == "monitor", Duration: duration})
			result.Prefix = g.prefix.String()
		}
		entry := auditlog.Entry{Who: v.Name, From: v.entry.From, Action: v.entry.Action, Prefix: result.Prefix, Invocation: result.Invocation, Result: auditlog.Done}
		if action := map[string]string{AlertInvoked: "invoke", AlertRenewed: "renew", AlertRevoked: "revoke"}[result.Result]; action != "" {
			if entry.Action, entry.Reason = action, "an alert"; result.Result != AlertRevoked {
				entry.Mode = in.Mode
			}
			v.audit.Record(entry)
		}
		if taken = taken || err == nil; err != nil {
			if lasting := errors.Is(err, base.ErrInvalid) || errors.Is(err, base.ErrConflict) || errors.Is(err, errForbidden); lasting {
				refusal = cmp.Or(refusal, err)
			} else {
				passing = cmp.Or(passing, fmt.Errorf("%s: %w", g.prefix, err))
			}
			// What is wrong with a label may quote the caller.
			if entry.Result, entry.Reason = auditlog.Refused, err.Error(); g.err != nil {
				entry.Reason = "an alert's label prefix is missing or malformed"
			}
			v.audit.Record(entry)
			result.Result, result.Error = alertRefused, err.Error()
		}
		out.Results = append(out.Results, result)
	}
	switch {
	case passing != nil:
		return out, huma.Error503ServiceUnavailable(passing.Error())
	case !taken:
		return out, httpError(ctx, refusal)
	}
	v.entry.Result = auditlog.Unchanged // each change has an entry of its own
	return out, nil
}

func (r restricted) Alert(ctx context.Context, c AlertChange) (result AlertResult, err error) {
	v := visitOf(ctx)
	if !v.holds(c.Prefix) {
		return result, v.outside(c.Prefix.String())
	}
	c.Unpaid = v.share != nil
	if result, err = r.Service.Alert(ctx, c); !errors.Is(err, ErrUnpaid) {
		return result, err
	}
	c.Unpaid = false
	err = r.withinShare(ctx, c.Prefix, map[bool]string{false: "enforce", true: "monitor"}[c.Monitor], func() (err error) {
		result, err = r.Service.Alert(ctx, c)
		return err
	})
	return result, err
}
