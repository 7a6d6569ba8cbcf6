package routeguard

import (
	"time"

	"spoofgate/bgp"
)

// Reconfigure moves to new settings, keeps the history, and judges every route again.
func (g *Guard) Reconfigure(now time.Time, s Settings) {
	wasAlert := g.settings.Mode == Alert
	g.now, g.settings, g.policy = now, s.WithDefaults(), policy{}
	g.policy.load(g.settings)
	for _, e := range g.table.AllSorted() {
		for _, r := range e.routes {
			// review goes by the new mode, so the RIB must first be brought to that.
			if passes := g.passes(r.state); passes != (wasAlert || r.state == Accepted || r.state == Suspect) {
				u := bgp.Update{Prefix: e.prefix, Peer: r.peer, ID: r.id}
				if passes {
					u.Path = r.path
				}
				g.updates = append(g.updates, u)
			}
		}
		g.review(e)
	}
	g.settle()
}
