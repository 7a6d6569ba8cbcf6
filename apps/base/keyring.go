package base

import (
	"slices"
	"time"
)

// keptKeys is how many past mark keys Explain can answer for.
const keptKeys = 16

// keyring derives the mark key from the AS's key, the schedule and the last
// rotation on request.
type keyring struct {
	current           Key
	linker            *linker // for current
	past              []Key   // newest first
	scheduled, manual int64
	since, next       time.Time
	stale             bool
	rotations         uint64
}

// advance brings the key up to date and reports whether it changed.
func (k *keyring) advance(now time.Time, s Settings) bool {
	var period int64
	if k.next = (time.Time{}); s.RotateEvery > 0 {
		// Each AS has its own phase, or all would announce all routes at once.
		phase := int64(be.Uint64(s.Key.mac("rotation phase", nil)) % uint64(s.RotateEvery))
		period = (now.UnixNano() - phase) / int64(s.RotateEvery)
		k.next = time.Unix(0, (period+1)*int64(s.RotateEvery)+phase)
	}
	if k.current != nil && period == k.scheduled && !k.stale {
		return false
	}
	if k.current != nil {
		k.past = slices.Insert(k.past[:min(len(k.past), keptKeys-1)], 0, k.current)
		k.rotations++
	}
	k.current, k.scheduled, k.since, k.stale = s.Key.epoch(period, k.manual), period, now, false
	k.linker = newLinker(k.current)
	return true
}

// RotateKey changes the mark key, and so every mark that this AS makes.
func (a *App) RotateKey(now time.Time) error {
	if err := a.spend(now); err != nil {
		return err
	}
	a.keys.manual, a.keys.stale = max(a.keys.manual+1, now.UnixNano()), true
	a.unsaveCounters()
	return nil
}
