package sav

import (
	"maps"
	"slices"
	"time"

	"spoofgate/ofswitch"
)

// Remove takes the app's verdicts out of the table. The feed is of no use afterwards.
func (f *Feed) Remove() {
	for source := range f.rows.All() {
		f.table.dirty[source] = struct{}{}
	}
	f.table.feeds = slices.DeleteFunc(f.table.feeds, func(other *Feed) bool { return other == f })
}

// Reconfigure moves to new settings. A port, known by its place on the switch, keeps
// its verdicts and goes on being validated without a pause.
func (t *Table) Reconfigure(s Settings, out *ofswitch.Batch) {
	// from has each policy's old index, or -1, and to the inverse.
	from, to := make([]int, len(s.Policies)), slices.Repeat([]int{-1}, len(t.Policies))
	open, resume := make([]error, len(s.Policies)), make([]time.Time, len(s.Policies))
	for i, p := range s.Policies {
		from[i] = slices.IndexFunc(t.Policies, func(old Policy) bool { return old.Port.Socket == p.Port.Socket && old.Port.VLAN == p.Port.VLAN })
		if open[i] = errStarting; from[i] >= 0 {
			open[i], resume[i], to[from[i]] = t.open[from[i]], t.resume[from[i]], i
		}
	}
	move := func(r row, missing Verdict) row {
		verdicts := slices.Repeat([]byte{byte(missing)}, len(from))
		for i, old := range from {
			if old >= 0 {
				verdicts[i] = r[old]
			}
		}
		return row(verdicts)
	}
	for _, f := range t.feeds {
		for source, r := range maps.Collect(f.rows.All()) {
			f.rows.Insert(source, move(r, Inherit))
		}
		suspended := map[int]error{}
		for old, why := range f.suspended {
			if to[old] >= 0 {
				suspended[to[old]] = why
			}
		}
		f.suspended = suspended
	}
	for source, old := range maps.Collect(t.entries.All()) {
		e := entry{row: move(old.row, Unknown), class: old.class}
		for _, c := range old.closing {
			if to[c.index] >= 0 {
				e.closing = append(e.closing, closing{to[c.index], c.at})
			}
		}
		t.entries.Insert(source, e)
		t.dirty[source] = struct{}{}
	}
	t.Settings, t.overrides, t.open, t.resume, t.renewAt = s, overridesOf(s), open, resume, time.Time{}
	t.putFixedFlows(out)
	out.Put("sav ports")
}
