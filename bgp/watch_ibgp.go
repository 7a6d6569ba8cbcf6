package bgp

import (
	"fmt"
	"net/netip"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/server"

	"spoofgate/internal/tcpguard"
)

// ibgpWatcher hears the router over iBGP. GoBGP's one event goroutine owns awaited.
type ibgpWatcher struct {
	*watcher
	srv *server.BgpServer
	// awaited holds the families whose End-of-RIB has not come.
	awaited map[uint16]bool
}

// WatchIBGP waits for the router to open an iBGP session, for both IP versions
// and with ADD-PATH if the router will send it.
func WatchIBGP(opts WatchOptions) (Source, error) {
	// GoBGP would go on without a guard that the kernel refuses.
	if err := tcpguard.Check(opts.Router, tcpguard.Guard{Password: opts.Password, TTL: opts.TTLSecurity}); err != nil {
		return nil, fmt.Errorf("starting iBGP: %w", err)
	}
	w := &ibgpWatcher{watcher: newWatcher(opts)}
	w.srv = server.NewBgpServer(server.LoggerOption(gobgpLogger{opts.Log.Named("gobgp")}))
	go w.srv.Serve()
	hold := uint64(opts.HoldTime / time.Second)
	peer := &api.Peer{
		Conf:        &api.PeerConf{NeighborAddress: opts.Router.String(), PeerAsn: opts.AS.Number, AllowOwnAsn: 255, AuthPassword: opts.Password},
		TtlSecurity: &api.TtlSecurity{Enabled: opts.TTLSecurity, TtlMin: 255},
		Transport:   &api.Transport{PassiveMode: true},
		// For no family, so nothing is kept; but routers send End-of-RIB only with this.
		GracefulRestart: &api.GracefulRestart{Enabled: true},
		Timers:          &api.Timers{Config: &api.TimersConfig{HoldTime: hold, KeepaliveInterval: hold / 3}},
	}
	for _, a := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		peer.AfiSafis = append(peer.AfiSafis, &api.AfiSafi{
			Config: &api.AfiSafiConfig{Family: family(a), Enabled: true}, AddPaths: &api.AddPaths{Config: &api.AddPathsConfig{Receive: true}},
		})
	}
	err := w.srv.StartBgp(w.ctx, &api.StartBgpRequest{Global: &api.Global{
		Asn: opts.AS.Number, RouterId: opts.RouterID.String(), ListenPort: int32(opts.Listen.Port()), ListenAddresses: []string{opts.Listen.Addr().String()},
	}})
	if err == nil {
		err = w.srv.WatchEvent(w.ctx, watchRequest(), w.event)
	}
	if err == nil {
		err = w.srv.AddPeer(w.ctx, &api.AddPeerRequest{Peer: peer})
	}
	if err != nil {
		w.Close()
		return nil, fmt.Errorf("starting iBGP: %w", err)
	}
	return w, nil
}

// watchRequest asks for POST_POLICY, which alone shows the withdrawals that
// follow the loss of a session.
func watchRequest() *api.WatchEventRequest {
	return &api.WatchEventRequest{
		Peer: &api.WatchEventRequest_Peer{},
		Table: &api.WatchEventRequest_Table{Filters: []*api.WatchEventRequest_Table_Filter{
			{Type: api.WatchEventRequest_Table_Filter_POST_POLICY}, {Type: api.WatchEventRequest_Table_Filter_EOR},
		}},
	}
}

func family(a netip.Addr) *api.Family {
	if a.Is4() {
		return &api.Family{Afi: api.Family_AFI_IP, Safi: api.Family_SAFI_UNICAST}
	}
	return &api.Family{Afi: api.Family_AFI_IP6, Safi: api.Family_SAFI_UNICAST}
}

func prefixOf(p *api.Path) (netip.Prefix, bool) {
	nlri, err := apiutil.GetNativeNlri(p)
	if err != nil {
		return netip.Prefix{}, false
	}
	prefix, err := netip.ParsePrefix(nlri.String())
	return prefix.Masked(), err == nil
}

func (w *ibgpWatcher) Close() {
	w.cancel()
	w.srv.Stop()
}

// readCapabilities notes the families that the router speaks, and whether it
// sends all its paths in each.
func (w *ibgpWatcher) readCapabilities() {
	w.awaited = map[uint16]bool{}
	allPaths := map[uint16]bool{}
	_ = w.srv.ListPeer(w.ctx, &api.ListPeerRequest{}, func(p *api.Peer) { // fails only at shutdown
		capabilities, _ := apiutil.UnmarshalCapabilities(p.GetState().GetRemoteCap())
		for _, capability := range capabilities {
			switch c := capability.(type) {
			case *packet.CapMultiProtocol:
				if afi, safi := packet.RouteFamilyToAfiSafi(c.CapValue); safi == packet.SAFI_UNICAST {
					w.awaited[afi] = true
				}
			case *packet.CapAddPath:
				for _, t := range c.Tuples {
					if afi, safi := packet.RouteFamilyToAfiSafi(t.RouteFamily); safi == packet.SAFI_UNICAST {
						allPaths[afi] = t.Mode&packet.BGP_ADD_PATH_SEND != 0
					}
				}
			}
		}
	})
	w.change(func(s *Session) {
		s.BestOnly = len(allPaths) == 0
		for afi := range w.awaited {
			s.BestOnly = s.BestOnly || !allPaths[afi]
		}
	})
}

func (w *ibgpWatcher) event(e *api.WatchEventResponse) {
	if state := e.GetPeer().GetPeer().GetState(); state != nil {
		up := state.GetSessionState() == api.PeerState_ESTABLISHED
		if up {
			w.readCapabilities()
		}
		w.setUp(up)
	}
	for _, p := range e.GetTable().GetPaths() {
		if p.GetNlri() == nil {
			delete(w.awaited, uint16(p.GetFamily().GetAfi()))
			w.change(func(s *Session) { s.Synced = len(w.awaited) == 0 })
			continue
		}
		prefix, ok := prefixOf(p)
		if !ok {
			continue
		}
		u := Update{Prefix: prefix, Peer: w.opts.Router, ID: p.GetIdentifier()}
		if attrs, err := apiutil.GetNativePathAttributes(p); err == nil && !p.GetIsWithdraw() {
			u.Path = w.path(attrs, netip.Addr{})
		}
		w.deliver(u)
	}
}
