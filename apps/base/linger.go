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
	until instant // zero for a current member
}

// instant is a time in Unix nanoseconds, with 0 for none. There are several for each
// prefix, and unlike a time.Time it gives the garbage collector nothing to follow.
type instant int64

func instantOf(t time.Time) instant { return instant(t.UnixNano()) }

func (i instant) time() time.Time {
	if i == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(i))
}

func (i instant) orEarlier(j instant) instant {
	if i == 0 || j == 0 {
		return i + j
	}
	return min(i, j)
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
	if stay == 0 && s.deadline() == 0 {
		return next
	}
	limit := len(next) + max(maxLingering, len(s.current()))
	for _, old := range s { // newest first
		if old.until == 0 {
			old.until = instantOf(now.Add(stay))
		}
		if old.until > instantOf(now) && !slices.Contains(current, old.value) && len(next) < limit {
			next = append(next, old)
		}
	}
	return next
}

func (s lingerSet[T]) current() (values []T) {
	for _, m := range s {
		if m.until == 0 {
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
func (s lingerSet[T]) deadline() (t instant) {
	for _, m := range s {
		t = t.orEarlier(m.until)
	}
	return t
}

var earliest = timeouts.Earliest

// delayedMark is a mark whose changes take effect late. The source chain needs
// it, since its marks travel the same way as the packets that carry them.
type delayedMark struct {
	now     uint32
	pending *[]lingering[uint32] // nil or not empty; oldest first; until is when each takes effect
}

func (d delayedMark) changes() []lingering[uint32] {
	if d.pending == nil {
		return nil
	}
	return *d.pending
}

// target is the mark once every change has taken effect.
func (d delayedMark) target() uint32 {
	if changes := d.changes(); changes != nil {
		return changes[len(changes)-1].value
	}
	return d.now
}

// update returns d with the changes that are due made, heading for mark.
func (d delayedMark) update(now time.Time, mark uint32, delay time.Duration) delayedMark {
	changes := d.changes()
	if mark != d.target() {
		if d.now == 0 || delay == 0 {
			return delayedMark{now: mark}
		}
		keep := min(len(changes), maxLingering-1)
		changes = append(changes[:keep:keep], lingering[uint32]{mark, instantOf(now.Add(delay))})
	}
	for len(changes) > 0 && changes[0].until <= instantOf(now) {
		d.now, changes = changes[0].value, changes[1:]
	}
	if d.pending = nil; len(changes) > 0 {
		d.pending = new(changes)
	}
	return d
}

func (d delayedMark) deadline() instant {
	if d.pending == nil {
		return 0
	}
	return (*d.pending)[0].until
}
