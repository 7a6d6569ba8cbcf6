package bgp

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	"github.com/osrg/gobgp/v3/pkg/log"
	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/server"

	"spoofgate/internal/ovstest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var (
	ipv4 = &api.Family{Afi: api.Family_AFI_IP, Safi: api.Family_SAFI_UNICAST}
	ipv6 = &api.Family{Afi: api.Family_AFI_IP6, Safi: api.Family_SAFI_UNICAST}
)

// startGoBGP starts a real server with one peer, which must show the password and a full TTL.
// It writes global variables, so its tests cannot run in parallel.
func startGoBGP(t *testing.T, global *api.Global, peer *api.Peer) *server.BgpServer {
	quiet := log.NewDefaultLogger()
	quiet.SetLevel(log.PanicLevel)
	srv := server.NewBgpServer(server.LoggerOption(quiet))
	go srv.Serve()
	t.Cleanup(srv.Stop)
	global.RouterId, peer.Conf.PeerAsn, peer.Conf.AuthPassword = "192.0.2.2", ourASN, password
	peer.TtlSecurity, peer.GracefulRestart = &api.TtlSecurity{Enabled: true, TtlMin: 255}, &api.GracefulRestart{Enabled: true, RestartTime: 600}
	for _, f := range peer.AfiSafis {
		f.MpGracefulRestart = &api.MpGracefulRestart{Config: &api.MpGracefulRestartConfig{Enabled: true}}
	}
	must(t, srv.StartBgp(t.Context(), &api.StartBgpRequest{Global: global}))
	must(t, srv.AddPeer(t.Context(), &api.AddPeerRequest{Peer: peer}))
	return srv
}

func TestTheWatcherHearsEveryPathOfGoBGP(t *testing.T) {
	source, opts := startWatcher(t)
	peer := &api.Peer{
		Conf: &api.PeerConf{NeighborAddress: opts.Listen.Addr().String()}, Timers: &api.Timers{Config: &api.TimersConfig{ConnectRetry: 1}},
		Transport: &api.Transport{LocalAddress: opts.Router.String(), RemotePort: uint32(opts.Listen.Port())},
	}
	for _, f := range []*api.Family{ipv4, ipv6} {
		peer.AfiSafis = append(peer.AfiSafis, &api.AfiSafi{
			Config: &api.AfiSafiConfig{Family: f, Enabled: true}, AddPaths: &api.AddPaths{Config: &api.AddPathsConfig{SendMax: 8}},
		})
	}
	srv := startGoBGP(t, &api.Global{Asn: ourASN, ListenPort: -1}, peer)
	add := func(id uint32, prefix packet.AddrPrefixInterface, attrs ...packet.PathAttributeInterface) *api.Path {
		path, err := apiutil.NewPath(prefix, false, attrs, time.Now())
		must(t, err)
		path.Identifier = id
		_, err = srv.AddPath(t.Context(), &api.AddPathRequest{Path: path})
		must(t, err)
		return path
	}
	six := packet.NewIPv6AddrPrefix(32, "3fff:400::")
	add(1, nlri(prefix)[0], routeAttributes("192.0.2.7", 64502)...)
	best := add(2, nlri(prefix)[0], append(routeAttributes("203.0.113.2", 64501, 65550), packet.NewPathAttributeLocalPref(200))...)
	add(3, six, append(routeAttributes("0.0.0.0", 64503), packet.NewPathAttributeMpReachNLRI("2001:db8::2", []packet.AddrPrefixInterface{six}))...)
	var rib RIB
	await := func(paths int, synced bool) {
		t.Helper()
		ovstest.Eventually(t, fmt.Sprint(paths, " paths"), func() bool {
			for len(source.Updates()) > 0 {
				rib.Apply(<-source.Updates())
			}
			return rib.Heard(opts.Router) == paths && source.Status().Sessions[0].Synced == synced
		})
	}
	await(3, true)
	if p := rib.Best(pfx(prefix)); p.Neighbor != opts.AS.Neighbors[0] || p.Origin() != 65550 || source.Status().Sessions[0].BestOnly {
		t.Errorf("the best path is %+v", p)
	}
	if p := rib.Best(pfx("3fff:400::/32")); p.Peer.String() != "2001:db8::2" {
		t.Errorf("the IPv6 path is %+v", p)
	}
	must(t, srv.DeletePath(t.Context(), &api.DeletePathRequest{Path: best}))
	if await(2, true); rib.Best(pfx(prefix)).Origin() != 64502 {
		t.Error("the wrong path was withdrawn")
	}
	must(t, srv.DeletePeer(t.Context(), &api.DeletePeerRequest{Address: opts.Listen.Addr().String()}))
	await(0, false)
}

func TestWithGoBGPThroughARestart(t *testing.T) {
	b := startBench(t, setup{customer: guarded})
	n, ctx := b.as.Neighbors[0], t.Context()
	srv := startGoBGP(t, &api.Global{Asn: n.ASN, ListenPort: int32(b.opts.Port), ListenAddresses: []string{n.Addresses[0].String()}}, &api.Peer{
		Conf: &api.PeerConf{NeighborAddress: n.Port.Addresses[0].Addr().String()}, Transport: &api.Transport{PassiveMode: true},
		AfiSafis: []*api.AfiSafi{{Config: &api.AfiSafiConfig{Family: ipv4, Enabled: true}}},
	})
	path, err := apiutil.NewPath(nlri(other)[0], false, append(routeAttributes("203.0.113.2", 65550), base(marked(7))), b.session("customer").Since)
	must(t, err)
	_, err = srv.AddPath(ctx, &api.AddPathRequest{Path: path})
	must(t, err)
	// GoBGP races with itself if its paths are listed next to a change of the session.
	settles := func(up bool) {
		ovstest.Eventually(t, "GoBGP's session", func() (done bool) {
			must(t, srv.ListPeer(ctx, &api.ListPeerRequest{}, func(p *api.Peer) {
				done = up == (p.GetState().GetSessionState() == api.PeerState_ESTABLISHED)
			}))
			return done
		})
	}
	// holds waits until GoBGP has just these of our routes, each with its attribute.
	holds := func(up bool, want ...string) {
		t.Helper()
		settles(up)
		defer settles(up)
		b.await("GoBGP to hold "+strings.Join(want, ", "), func() bool {
			var got []string
			must(t, srv.ListPath(ctx, &api.ListPathRequest{Family: ipv4}, func(d *api.Destination) {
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
	holds(true, prefix, third)
	b.await("GoBGP's route", func() bool { return b.route(other) != nil && b.session("customer").Synced })
	if p := b.route(other); !slices.Equal(p.ASPath, []uint32{n.ASN, 65550}) || p.Attribute.Links[0].Last != 7 {
		t.Errorf("received %+v", p)
	}

	b.Close()
	holds(false, prefix+" stale", third+" stale")
	b = startBench(t, setup{customer: guarded, port: b.opts.Port, restarting: true})
	b.Announce(own(prefix, true))
	holds(true, prefix, third+" stale")
	b.Restarting(false)
	holds(true, prefix)
}
