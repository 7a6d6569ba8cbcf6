package controller

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"go.uber.org/zap"

	"spoofgate/apps/base"
	"spoofgate/bgp"
	"spoofgate/internal/api"
	"spoofgate/internal/config"
)

// service is the engine as the REST API sees it.
type service struct{ *engine }

// ask runs f on the engine's goroutine and returns its answer.
func ask[T any](ctx context.Context, e *engine, f func(now time.Time) (T, error)) (answer T, err error) {
	err = e.call(ctx, func(now time.Time) (err error) {
		answer, err = f(now)
		return err
	})
	return answer, err
}

// askBase is ask for what only routed mode can answer.
func askBase[T any](ctx context.Context, e *engine, f func(now time.Time) (T, error)) (answer T, err error) {
	if e.routed == nil {
		return answer, base.Refuse(base.ErrConflict, "BASE does not run in inline mode")
	}
	return ask(ctx, e, f)
}

// fields parses the fields of a request and collects what is wrong with them.
type fields struct{ errs []error }

// field parses text, unless it is empty.
func field[T any](f *fields, name, text string, parse func(string) (T, error)) (v T) {
	if text == "" {
		return v
	}
	v, err := parse(text)
	if err != nil {
		f.fail("%s: %v", name, err)
	}
	return v
}

func (f *fields) fail(format string, args ...any) {
	f.errs = append(f.errs, base.Refuse(base.ErrInvalid, format, args...))
}

func (f *fields) err() error { return errors.Join(f.errs...) }

func formatID(id uint64) string { return fmt.Sprintf("%016x", id) }

func parseID(text string) (uint64, error) {
	id, err := strconv.ParseUint(text, 16, 64)
	if err != nil {
		return 0, base.Refuse(base.ErrNotFound, "%q is not the ID of an invocation, which has 16 hexadecimal digits", text)
	}
	return id, nil
}

func positiveDuration(s string) (time.Duration, error) {
	d, err := config.ParseDuration(s)
	if err == nil && d == 0 {
		err = errors.New("it must be more than 0")
	}
	return d, err
}

func (s service) describe(inv base.Invocation) api.Invocation {
	out := api.Invocation{
		ID: formatID(inv.ID), Prefix: inv.Prefix.String(), Route: inv.Route.String(), Origin: inv.Origin, Own: inv.Own, Sequence: inv.Sequence,
		Chain: inv.Chain.String(), Carrier: inv.Carrier.String(), Mode: inv.Mode.String(),
		Fragments: inv.Fragments.String(), FragmentRate: inv.FragmentRate, Settle: inv.Settle.String(),
		Phase: string(inv.Phase), State: api.Confirmed, Switches: map[string]bool{},
		Since: inv.Since.UTC(), SettledAt: inv.Settled.UTC(), ExpiresAt: inv.Expiry().UTC(),
	}
	for name, sw := range s.status {
		if out.Switches[name] = sw.Confirmed >= inv.Generation || sw.ConfirmedUrgent >= inv.Generation && inv.Phase != base.Enforcing; !out.Switches[name] {
			out.State = api.Requested
		}
	}
	return out
}

func (s service) invocations(now time.Time) api.Invocations {
	list := api.Invocations{Invocations: []api.Invocation{}, Refused: []api.Refusal{}}
	if s.routed == nil {
		return list
	}
	for _, inv := range s.base.Invocations(s.clock.read(now)) {
		list.Invocations = append(list.Invocations, s.describe(inv))
	}
	for _, r := range s.base.Refusals() {
		list.Refused = append(list.Refused, api.Refusal{
			ID: formatID(r.Terms.ID), Prefix: r.Terms.Prefix.String(), Route: r.Route.String(), Origin: r.Terms.Origin, Reason: r.Reason,
		})
	}
	return list
}

// find returns an invocation by its ID, ours before another origin's.
func (s service) find(now time.Time, id uint64) (found api.Invocation, err error) {
	err = base.Refuse(base.ErrNotFound, "this AS applies no invocation %s", formatID(id))
	for _, inv := range s.base.Invocations(s.clock.read(now)) {
		if inv.ID == id && !found.Own {
			found, err = s.describe(inv), nil
		}
	}
	return found, err
}

func (s service) Invocations(ctx context.Context) (api.Invocations, error) {
	return ask(ctx, s.engine, func(now time.Time) (api.Invocations, error) { return s.invocations(now), nil })
}

func (s service) Invocation(ctx context.Context, text string) (api.Invocation, error) {
	id, err := parseID(text)
	if err != nil {
		return api.Invocation{}, err
	}
	return askBase(ctx, s.engine, func(now time.Time) (api.Invocation, error) { return s.find(now, id) })
}

func (s service) Promote(ctx context.Context, text string) (api.Invocation, error) {
	id, err := parseID(text)
	if err != nil {
		return api.Invocation{}, err
	}
	return changeBase(ctx, s.engine, false, func(now time.Time) error { return s.base.Promote(now, id) },
		func(now time.Time) (api.Invocation, error) { return s.find(now, id) })
}

func (s service) Revoke(ctx context.Context, text string) (*api.Invocation, error) {
	id, err := parseID(text)
	if err != nil {
		return nil, err
	}
	return changeBase(ctx, s.engine, true, func(now time.Time) error { return s.base.Revoke(now, id) },
		func(now time.Time) (draining *api.Invocation, _ error) {
			if inv, err := s.find(now, id); err == nil { // else it has drained already
				draining = &inv
			}
			return draining, nil
		})
}

func (s service) Invoke(ctx context.Context, in api.InvocationRequest) (inv api.Invocation, renewed bool, err error) {
	var f fields
	r := base.Request{
		Prefix: field(&f, "prefix", in.Prefix, config.ParsePrefix), Chain: field(&f, "chain", in.Chain, bgp.ParseChain),
		Carrier: field(&f, "carrier", in.Carrier, bgp.ParseCarrier), Mode: field(&f, "mode", in.Mode, bgp.ParseMode),
		Fragments: field(&f, "fragments", in.Fragments, bgp.ParseFragmentPolicy), FragmentRate: in.FragmentRate,
		Duration: field(&f, "duration", in.Duration, positiveDuration), Settle: field(&f, "settle", in.Settle, positiveDuration),
	}
	if in.Prefix == "" {
		f.fail("prefix: it is empty")
	}
	if err := f.err(); err != nil {
		return inv, false, err
	}
	var id uint64
	inv, err = changeBase(ctx, s.engine, false, func(now time.Time) (err error) {
		id, renewed, err = s.base.Invoke(now, r)
		return err
	}, func(now time.Time) (api.Invocation, error) { return s.find(now, id) })
	return inv, renewed, err
}

func (s service) RotateKey(ctx context.Context) (api.Key, error) {
	return changeBase(ctx, s.engine, false, func(now time.Time) error { return s.base.RotateKey(now) }, func(time.Time) (api.Key, error) {
		s.log.Info("mark key rotated on request", zap.Uint64("rotations", s.base.KeyStatus().Rotations))
		return s.key(), nil
	})
}

func optionalTime(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return new(t.UTC())
}

func (s service) key() api.Key {
	k := s.base.KeyStatus()
	return api.Key{Rotations: k.Rotations, Since: k.Since.UTC(), NextRotation: optionalTime(k.Next)}
}
