package main

import (
	"cmp"
	"fmt"

	"spoofgate/internal/api"
)

func (o *output) showDetection(d *api.Detection) {
	if d == nil {
		return
	}
	if d.Warning != "" {
		o.line("The detector may be blind: %s.", d.Warning)
	}
	percent := func(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }
	section(o, "WATCHED,ACTION,PACKETS/S,FAILING,SPREAD,ATTACK", d.Prefixes, func(w api.Watched) []any {
		attack := ""
		if a := w.Attack; a != nil {
			attack = a.Response + ": " + cmp.Or(a.Error, a.Text)
		}
		return []any{w.Prefix, w.Action, int64(w.Rate), percent(w.Failing), percent(w.Spread), attack}
	})
}
