package base

import (
	"slices"
	"time"

	"spoofgate/internal/timeouts"
)

// maxLingering bounds what a flapping route can leave behind: every accepted
// mark is one more that an attacker may guess.
const maxLingering = 16

// lingerSet is a set whose members stay for a while after they are removed.
type lingerSet[T comparable] []lingering[T]

type lingering[T comparable] struct {
	value T
	until time.Time // zero for a current member
}

// update returns the set with these current members. Other members stay for the
// given time from when they ceased to be current. s itself is not modified.
func (s lingerSet[T]) update(now time.Time, current []T, stay time.Duration) lingerSet[T] {
	next := make(lingerSet[T], 0, len(current))
	for i, v := range current {
		if !slices.Contains(current[:i], v) {
			next = append(next, lingering[T]{value: v})
		}
	}
	if stay == 0 && s.deadline().IsZero() {
		return next
	}
	limit := len(next) + max(maxLingering, len(s.current()))
	for _, old := range s { // newest first
		if old.until.IsZero() {
			old.until = now.Add(stay)
		}
		if old.until.After(now) && !slices.Contains(current, old.value) && len(next) < limit {
			next = append(next, old)
		}
	}
	return next
}

func (s lingerSet[T]) current() (values []T) {
	for _, m := range s {
		if m.until.IsZero() {
			values = append(values, m.value)
		}
	}
	return values
}

func (s lingerSet[T]) all() (values []T) {
	for _, m := range s {
		values = append(values, m.value)
	}
	return values
}

// deadline is when the next member leaves, or zero.
func (s lingerSet[T]) deadline() (t time.Time) {
	for _, m := range s {
		t = earliest(t, m.until)
	}
	return t
}

var earliest = timeouts.Earliest

// delayedMark is a mark whose changes take effect late. The source chain needs
// it, since its marks travel the same way as the packets that carry them.
type delayedMark struct {
	now     uint32
	pending []lingering[uint32] // oldest first; until is when each takes effect
}

// target is the mark once every change has taken effect.
func (d delayedMark) target() uint32 {
	if len(d.pending) > 0 {
		return d.pending[len(d.pending)-1].value
	}
	return d.now
}

// update returns d with the changes that are due made, heading for mark.
func (d delayedMark) update(now time.Time, mark uint32, delay time.Duration) delayedMark {
	if mark != d.target() {
		if d.now == 0 || delay == 0 {
			return delayedMark{now: mark}
		}
		keep := min(len(d.pending), maxLingering-1)
		d.pending = append(d.pending[:keep:keep], lingering[uint32]{mark, now.Add(delay)})
	}
	for len(d.pending) > 0 && !d.pending[0].until.After(now) {
		d.now, d.pending = d.pending[0].value, d.pending[1:]
	}
	return d
}

func (d delayedMark) deadline() time.Time {
	if len(d.pending) > 0 {
		return d.pending[0].until
	}
	return time.Time{}
}
