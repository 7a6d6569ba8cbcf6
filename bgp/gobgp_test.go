package bgp

import (
	"slices"
	"strings"
	"testing"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/server"
	"go.uber.org/zap"
)

func TestWithGoBGPThroughARestart(t *testing.T) {
	b := startBench(t, setup{customer: guarded})
	n, ctx := b.as.Neighbors[0], t.Context()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ipv4 := family(n.Addresses[0])
	srv := server.NewBgpServer(server.LoggerOption(gobgpLogger{zap.NewNop()}))
	go srv.Serve()
	defer srv.Stop()
	must(srv.StartBgp(ctx, &api.StartBgpRequest{Global: &api.Global{
		Asn: n.ASN, RouterId: "192.0.2.2", ListenPort: int32(b.opts.Port), ListenAddresses: []string{n.Addresses[0].String()},
	}}))
	must(srv.AddPeer(ctx, &api.AddPeerRequest{Peer: &api.Peer{
		Conf:            &api.PeerConf{NeighborAddress: n.Port.Addresses[0].Addr().String(), PeerAsn: ourASN, AuthPassword: password},
		Transport:       &api.Transport{PassiveMode: true},
		TtlSecurity:     &api.TtlSecurity{Enabled: true, TtlMin: 255},
		GracefulRestart: &api.GracefulRestart{Enabled: true, RestartTime: 600},
		AfiSafis: []*api.AfiSafi{{
			Config: &api.AfiSafiConfig{Family: ipv4, Enabled: true}, MpGracefulRestart: &api.MpGracefulRestart{Config: &api.MpGracefulRestartConfig{Enabled: true}},
		}},
	}}))
	path, err := apiutil.NewPath(nlri(other)[0], false, append(routeAttributes("203.0.113.2", 65550), base(marked(7))), b.session("customer").Since)
	must(err)
	_, err = srv.AddPath(ctx, &api.AddPathRequest{Path: path})
	must(err)
	// holds waits until GoBGP has just these of our routes, each with its attribute.
	holds := func(want ...string) {
		t.Helper()
		b.await("GoBGP to hold "+strings.Join(want, ", "), func() bool {
			var got []string
			must(srv.ListPath(ctx, &api.ListPathRequest{Family: ipv4}, func(d *api.Destination) {
				attrs, _ := apiutil.GetNativePathAttributes(d.GetPaths()[0])
				if slices.ContainsFunc(attrs, func(a packet.PathAttributeInterface) bool { return a.String() == base(ourAttribute).String() }) {
					got = append(got, d.GetPrefix()+map[bool]string{true: " stale"}[d.GetPaths()[0].GetStale()])
				}
			}))
			slices.Sort(got)
			return slices.Equal(got, want)
		})
	}
	own := func(p string, urgent bool) Announcement {
		return Announcement{Prefix: pfx(p), Attribute: ourAttribute, Urgent: urgent}
	}
	const third = "203.0.113.0/24"

	b.Announce(own(prefix, false), own(third, false))
	holds(prefix, third)
	b.await("GoBGP's route", func() bool { return b.route(other) != nil && b.session("customer").Synced })
	if p := b.route(other); !slices.Equal(p.ASPath, []uint32{n.ASN, 65550}) || p.Attribute.Links[0].Last != 7 {
		t.Errorf("received %+v", p)
	}

	b.Close()
	holds(prefix+" stale", third+" stale")
	b = startBench(t, setup{customer: guarded, port: b.opts.Port, restarting: true})
	b.Announce(own(prefix, true))
	holds(prefix, third+" stale")
	b.Restarting(false)
	holds(prefix)
}
