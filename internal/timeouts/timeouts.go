// Package timeouts keeps the times at which apps must look at something again.
package timeouts

import (
	"container/heap"
	"net/netip"
	"time"
)

// Earliest returns the earlier of two times, of which a zero one means never.
func Earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// Queue holds prefixes by the time at which they are due. The zero value is empty.
type Queue struct{ items items }

// Add makes a prefix due at a time.
func (q *Queue) Add(at time.Time, p netip.Prefix) { heap.Push(&q.items, item{at, p}) }

// Next is when the first prefix is due, or zero.
func (q *Queue) Next() time.Time {
	if len(q.items) == 0 {
		return time.Time{}
	}
	return q.items[0].at
}

// Due removes and returns the prefixes that are due.
func (q *Queue) Due(now time.Time) []netip.Prefix { return q.FirstDue(now, len(q.items)) }

// FirstDue is Due for at most so many, the earliest first.
func (q *Queue) FirstDue(now time.Time, most int) (due []netip.Prefix) {
	for len(due) < most && len(q.items) > 0 && !q.Next().After(now) {
		due = append(due, heap.Pop(&q.items).(item).prefix)
	}
	return due
}

type item struct {
	at     time.Time
	prefix netip.Prefix
}

type items []item

func (h items) Len() int           { return len(h) }
func (h items) Less(i, j int) bool { return h[i].at.Before(h[j].at) }
func (h items) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *items) Push(x any)        { *h = append(*h, x.(item)) }

func (h *items) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
