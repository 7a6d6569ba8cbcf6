package controller

import (
	"context"
	"iter"
	"net/netip"
	"slices"
	"time"

	"spoofgate/apps/base"
	"spoofgate/bgp"
	"spoofgate/internal/api"
	"spoofgate/internal/config"
)

// page is a parsed api.Page.
type page struct {
	overlapping, after netip.Prefix
	limit              int
}

func parsePage(in api.Page) (page, error) {
	var f fields
	p := page{field(&f, "prefix", in.Prefix, config.ParsePrefix), field(&f, "after", in.After, config.ParsePrefix), in.Limit}
	return p, f.err()
}

func (p page) wants(prefix netip.Prefix) bool {
	return (!p.overlapping.IsValid() || p.overlapping.Overlaps(prefix)) && (!p.after.IsValid() || prefix.Compare(p.after) > 0)
}

// walk visits the page's part of an ordered table, and returns where the next
// page starts, if there is one.
func walk[T any](p page, table iter.Seq2[netip.Prefix, T], visit func(netip.Prefix, T)) (next string) {
	var last netip.Prefix
	for prefix, v := range table {
		if !p.wants(prefix) {
			continue
		}
		if p.limit--; p.limit < 0 {
			return last.String()
		}
		visit(prefix, v)
		last = prefix
	}
	return ""
}

func (s service) Marks(ctx context.Context, in api.Page) (api.Marks, error) {
	p, err := parsePage(in)
	if err != nil {
		return api.Marks{}, err
	}
	return askBase(ctx, s.engine, func(now time.Time) (api.Marks, error) {
		marks := api.Marks{Mode: map[bool]string{false: "multiple", true: "one"}[s.cfg.Base.OneMark], Sources: []api.SourceMarks{}, Victims: []api.VictimMarks{}}
		marks.Next = walk(p, s.base.Page(p.overlapping, p.after), func(_ netip.Prefix, rows func() []base.Entry) {
			for _, row := range rows() {
				marks.Sources = append(marks.Sources, sourceMarks(row))
			}
		})
		for _, inv := range s.base.Invocations(s.clock.read(now)) {
			if inv.Chain == bgp.VictimChain && !p.after.IsValid() && p.wants(inv.Prefix) {
				marks.Victims = append(marks.Victims, api.VictimMarks{
					Invocation: formatID(inv.ID), Prefix: inv.Prefix.String(), Carrier: inv.Carrier.String(), Accepted: inv.Accepted, NextMark: inv.Next,
				})
			}
		}
		return marks, nil
	})
}

func sourceMarks(row base.Entry) api.SourceMarks {
	out := api.SourceMarks{
		Source: row.Source.String(), Carrier: row.Carrier.String(), Own: row.Own, NextMark: row.Next,
		Accepted: []api.AcceptedMark{}, Unchecked: []string{},
	}
	for _, m := range row.Accepted {
		mark := api.AcceptedMark{Mark: m.Mark, Until: optionalTime(m.Until)}
		if m.Port != nil {
			mark.Port = m.Port.Name
		}
		out.Accepted = append(out.Accepted, mark)
	}
	for _, port := range row.Unchecked {
		out.Unchecked = append(out.Unchecked, port.Name)
	}
	return out
}

// localRoutes returns the routes that the configuration gives, best first for each prefix.
func (s service) localRoutes() map[netip.Prefix][]api.Route {
	as, routes := s.cfg.AS, map[netip.Prefix][]api.Route{}
	for _, port := range as.Ports {
		for _, own := range port.Addresses {
			routes[own.Masked()] = []api.Route{{Kind: "attached", Port: port.Name, Best: true}}
		}
	}
	for _, r := range as.Statics {
		routes[r.Prefix] = append(routes[r.Prefix], api.Route{
			Kind: "static", Port: r.Port.Name, NextHop: r.Via.String(), Resolved: s.resolved(r.Via), Best: !s.down[r.Port.Socket],
		})
	}
	for _, p := range as.Prefixes {
		routes[p] = append(routes[p], api.Route{Kind: "own", Best: true})
	}
	return routes
}

// routesTo lists every route to exactly this prefix.
func (s service) routesTo(p netip.Prefix, locals map[netip.Prefix][]api.Route) []api.Route {
	routes := append([]api.Route{}, locals[p]...)
	paths := s.rib.Paths(p)
	for i, path := range paths {
		route := api.Route{
			Kind: "bgp", Resolved: s.resolved(path.Peer), Best: s.chosen(paths, i), Neighbor: path.Neighbor.Name, ASPath: path.ASPath, Stale: path.Stale,
			Marked: carrierNames(bgp.CarriersFor(p), func(c bgp.Carrier) bool { _, ok := path.Attribute.Link(c); return ok }),
		}
		if path.Neighbor.Port != nil {
			route.Port = path.Neighbor.Port.Name
		}
		if path.Peer.IsValid() {
			route.NextHop = path.Peer.String()
		}
		if s.routed == nil && s.cfg.Inline.Routes == config.RoutesKernel {
			route.Kind = "kernel"
		}
		routes = append(routes, route)
	}
	best := slices.IndexFunc(routes, func(r api.Route) bool { return r.Best })
	for i := range routes {
		routes[i].Prefix, routes[i].Best = p.String(), i == best || s.routed == nil && routes[i].Best
	}
	return routes
}

// resolved is true in inline mode, where resolving is the router's business.
func (s service) resolved(a netip.Addr) bool { return s.routed == nil || s.router.Resolved(a) }

// routedPrefixes yields, in order, the page's prefixes in the RIB and the given ones.
func (s service) routedPrefixes(in page, others []netip.Prefix) iter.Seq2[netip.Prefix, struct{}] {
	return func(yield func(netip.Prefix, struct{}) bool) {
		for p := range s.rib.Page(in.overlapping, in.after) {
			for ; len(others) > 0 && others[0].Compare(p) <= 0; others = others[1:] {
				if others[0] != p && !yield(others[0], struct{}{}) {
					return
				}
			}
			if !yield(p, struct{}{}) {
				return
			}
		}
		for _, p := range others {
			if !yield(p, struct{}{}) {
				return
			}
		}
	}
}

func (s service) Routes(ctx context.Context, in api.Page) (api.Routes, error) {
	p, err := parsePage(in)
	if err != nil {
		return api.Routes{}, err
	}
	return ask(ctx, s.engine, func(time.Time) (api.Routes, error) {
		locals, routes := s.localRoutes(), api.Routes{Routes: []api.Route{}}
		routes.Next = walk(p, s.routedPrefixes(p, s.cfg.AS.LocalPrefixes()), func(prefix netip.Prefix, _ struct{}) {
			routes.Routes = append(routes.Routes, s.routesTo(prefix, locals)...)
		})
		return routes, nil
	})
}
