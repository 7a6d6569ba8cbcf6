package bgp

import (
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"go.uber.org/zap"

	"spoofgate/internal/ovstest"
	"spoofgate/internal/topology"
)

const ourASN = 64500

// wirePeer is a neighbour reduced to a socket, so that tests see and choose
// every byte. The lab runs the same speaker against FRR and BIRD.
type wirePeer struct {
	*topology.Neighbor
	t    *testing.T
	conn net.Conn

	mu     sync.Mutex
	routes map[string][]packet.PathAttributeInterface
}

type bench struct {
	Speaker
	t     *testing.T
	rib   RIB
	peers map[string]*wirePeer
}

// newBench connects a speaker to one neighbour of each kind, over loopback.
func newBench(t *testing.T, hold time.Duration, restarting bool) *bench {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	port := l.Addr().(*net.TCPAddr).AddrPort().Port()
	_ = l.Close()
	as := &topology.AS{Number: ourASN}
	for i, name := range []string{"customer", "peer", "provider", "plain"} {
		local := netip.AddrFrom4([4]byte{127, 77, byte(i), 1})
		n := &topology.Neighbor{
			Name: name, ASN: 64501 + uint32(i), Relationship: topology.Relationship(name), SendAttribute: true, Preference: uint32(9 - i),
			Addresses: []netip.Addr{local.Next()}, Port: &topology.Port{Addresses: []netip.Prefix{netip.PrefixFrom(local, 30)}},
		}
		if name == "plain" {
			n.Relationship, n.SendAttribute = topology.Customer, false
		}
		as.Neighbors, as.Ports = append(as.Neighbors, n), append(as.Ports, n.Port)
	}
	s, err := Start(Options{
		AS: as, RouterID: netip.MustParseAddr("192.0.2.1"), Port: port, AttributeType: DefaultAttributeType,
		HoldTime: hold, RestartTime: 10 * time.Minute, Log: zap.NewNop(),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	s.Restarting(restarting)
	b := &bench{Speaker: s, t: t, peers: map[string]*wirePeer{}}
	for i, n := range as.Neighbors {
		s.Enable(n, true)
		b.await("an active session", func() bool { return s.Status().Sessions[i].State == "active" })
		b.peers[n.Name] = dial(t, n, port)
		b.await("the session", func() bool { return s.Status().Sessions[i].State == Established })
	}
	return b
}

func dial(t *testing.T, n *topology.Neighbor, port uint16) *wirePeer {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: n.Addresses[0].AsSlice()}}
	conn, err := dialer.Dial("tcp", netip.AddrPortFrom(n.Port.Addresses[0].Addr(), port).String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	p := &wirePeer{Neighbor: n, t: t, conn: conn, routes: map[string][]packet.PathAttributeInterface{}}
	p.send(packet.NewBGPOpenMessage(uint16(n.ASN), 600, n.Addresses[0].String(), []packet.OptionParameterInterface{
		packet.NewOptionParameterCapability([]packet.ParameterCapabilityInterface{
			packet.NewCapMultiProtocol(packet.RF_IPv4_UC), packet.NewCapFourOctetASNumber(n.ASN),
			packet.NewCapGracefulRestart(false, false, 600, []*packet.CapGracefulRestartTuple{packet.NewCapGracefulRestartTuple(packet.RF_IPv4_UC, true)}),
		}),
	}))
	p.send(packet.NewBGPKeepAliveMessage())
	go p.read()
	return p
}

func (p *wirePeer) send(m *packet.BGPMessage) {
	wire, err := m.Serialize()
	if err == nil {
		_, err = p.conn.Write(wire)
	}
	if err != nil {
		p.t.Fatal(err)
	}
}

func (p *wirePeer) read() {
	for {
		wire := make([]byte, packet.BGP_MAX_MESSAGE_LENGTH)
		if _, err := io.ReadFull(p.conn, wire[:19]); err != nil {
			return
		}
		wire = wire[:be.Uint16(wire[16:])]
		if _, err := io.ReadFull(p.conn, wire[19:]); err != nil {
			return
		}
		m, err := packet.ParseBGPMessage(wire)
		if err != nil {
			return
		}
		if u, ok := m.Body.(*packet.BGPUpdate); ok {
			p.mu.Lock()
			for _, w := range u.WithdrawnRoutes {
				delete(p.routes, w.String())
			}
			for _, n := range u.NLRI {
				p.routes[n.String()] = u.PathAttributes
			}
			p.mu.Unlock()
		}
	}
}

func nlri(prefix string) []*packet.IPAddrPrefix {
	p := netip.MustParsePrefix(prefix)
	return []*packet.IPAddrPrefix{packet.NewIPAddrPrefix(uint8(p.Bits()), p.Addr().String())}
}

func (p *wirePeer) announce(prefix string, path []uint32, extra ...packet.PathAttributeInterface) {
	var segments []packet.AsPathParamInterface
	for part := range slices.Chunk(path, 255) {
		segments = append(segments, packet.NewAs4PathParam(packet.BGP_ASPATH_ATTR_TYPE_SEQ, part))
	}
	p.send(packet.NewBGPUpdateMessage(nil, append([]packet.PathAttributeInterface{
		packet.NewPathAttributeOrigin(0), packet.NewPathAttributeAsPath(segments), packet.NewPathAttributeNextHop("203.0.113.1"),
	}, extra...), nlri(prefix)))
}

// attribute returns the attribute of this type on the route that p has heard.
func (p *wirePeer) attribute(prefix string, kind packet.BGPAttrType) packet.PathAttributeInterface {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, a := range p.routes[prefix] {
		if a.GetType() == kind {
			return a
		}
	}
	return nil
}

func (p *wirePeer) has(prefix string) bool {
	return p.attribute(prefix, packet.BGP_ATTR_TYPE_ORIGIN) != nil
}

func base(value []byte) packet.PathAttributeInterface {
	return packet.NewPathAttributeUnknown(packet.BGP_ATTR_FLAG_OPTIONAL|packet.BGP_ATTR_FLAG_TRANSITIVE, DefaultAttributeType, value)
}

var ourAttribute = (&Attribute{Links: []Link{{Carrier: DSCP, Last: ourASN}}}).Encode()

// await passes routes on, as the daemon does, until done.
func (b *bench) await(what string, done func() bool) {
	b.t.Helper()
	ovstest.Eventually(b.t, what, func() bool {
		for len(b.Updates()) > 0 {
			if c, changed := b.rib.Apply(<-b.Updates()); changed {
				best := b.rib.Best(c.Prefix)
				b.Announce(Announcement{Prefix: c.Prefix, Path: best, Withdraw: best == nil, Attribute: ourAttribute})
			}
		}
		return done()
	})
}

// heardBy waits until exactly these neighbours have the route.
func (b *bench) heardBy(names ...string) {
	b.t.Helper()
	matches := func() bool {
		for name, p := range b.peers {
			if p.has(prefix) != slices.Contains(names, name) {
				return false
			}
		}
		return true
	}
	b.await("the audience of "+prefix, matches)
	// A route announced later arrives later, so any leak has arrived by then.
	const fence = "203.0.113.255/32"
	for _, withdraw := range []bool{false, true} {
		b.Announce(Announcement{Prefix: netip.MustParsePrefix(fence), Withdraw: withdraw})
		for _, p := range b.peers {
			b.await("the fence", func() bool { return p.has(fence) != withdraw })
		}
	}
	if !matches() {
		b.t.Errorf("%s leaked", prefix)
	}
}

const prefix = "198.51.100.0/24"

func TestExportFollowsRelationships(t *testing.T) {
	b := newBench(t, time.Minute, false)
	customer, peer, provider := b.peers["customer"], b.peers["peer"], b.peers["provider"]
	provider.announce(prefix, []uint32{provider.ASN, 64510})
	b.heardBy("customer", "plain")
	peer.announce(prefix, []uint32{peer.ASN, customer.ASN, 64510})
	b.heardBy("plain")
	customer.announce(prefix, []uint32{customer.ASN, 64511, 64511, 64510})
	b.heardBy("peer", "provider", "plain")
	customer.announce(prefix, []uint32{customer.ASN}, packet.NewPathAttributeCommunities([]uint32{uint32(packet.COMMUNITY_NO_EXPORT)}))
	b.heardBy()
	customer.announce(prefix, []uint32{customer.ASN, ourASN})
	b.heardBy("plain")
	peer.send(packet.NewBGPUpdateMessage(nlri(prefix), nil, nil))
	b.heardBy("customer", "plain")
	b.Enable(provider.Neighbor, false)
	delete(b.peers, "provider")
	b.heardBy()
}

func TestAttributeIsReplacedAndTheRestTravelsOn(t *testing.T) {
	b := newBench(t, time.Minute, false)
	provider, customer, plain := b.peers["provider"], b.peers["customer"], b.peers["plain"]
	theirs := Attribute{Links: []Link{{Carrier: IPID, Last: provider.ASN}}}
	provider.announce(prefix, []uint32{provider.ASN}, base(theirs.Encode()), packet.NewPathAttributeMultiExitDisc(5),
		packet.NewPathAttributeCommunities([]uint32{77}),
		packet.NewPathAttributeLargeCommunities([]*packet.LargeCommunity{{ASN: 1}}))
	b.heardBy("customer", "plain")
	if link, _ := b.rib.Best(netip.MustParsePrefix(prefix)).Attribute.Link(IPID); link.Last != provider.ASN {
		t.Errorf("received %+v", link)
	}
	for kind, want := range map[packet.BGPAttrType]packet.PathAttributeInterface{
		DefaultAttributeType:                 base(ourAttribute),
		packet.BGP_ATTR_TYPE_COMMUNITIES:     packet.NewPathAttributeCommunities([]uint32{77}),
		packet.BGP_ATTR_TYPE_LARGE_COMMUNITY: packet.NewPathAttributeLargeCommunities([]*packet.LargeCommunity{{ASN: 1}}),
		packet.BGP_ATTR_TYPE_NEXT_HOP:        packet.NewPathAttributeNextHop("127.77.0.1"),
	} {
		if got := customer.attribute(prefix, kind); got == nil || got.String() != want.String() {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	if got := customer.attribute(prefix, packet.BGP_ATTR_TYPE_AS_PATH).String(); got != "{AsPath: 64500 64503}" {
		t.Errorf("AS path %s", got)
	}
	if customer.attribute(prefix, packet.BGP_ATTR_TYPE_MULTI_EXIT_DISC) != nil || plain.attribute(prefix, DefaultAttributeType) != nil {
		t.Error("the MED leaked, or the attribute went to the neighbour that must not have it")
	}
}

func TestBadInputCostsNeitherSessionNorOtherRoutes(t *testing.T) {
	b := newBench(t, time.Minute, false)
	customer := b.peers["customer"]
	customer.announce("192.0.2.0/25", []uint32{64999})
	customer.announce("0.0.0.0/0", []uint32{customer.ASN})
	customer.announce("127.77.1.2/32", []uint32{customer.ASN})
	customer.announce(prefix, []uint32{customer.ASN}, base([]byte{1, 2, 3}))
	b.heardBy("peer", "provider", "plain")
	if s := b.Status().Sessions[0]; s.State != Established || s.Malformed != 1 || s.Rejected != 3 || b.rib.Size() != 1 {
		t.Errorf("%+v with %d routes", s, b.rib.Size())
	}
}

func TestOversizedRoutesShedAttributes(t *testing.T) {
	b := newBench(t, time.Minute, false)
	customer, peer := b.peers["customer"], b.peers["peer"]
	customer.announce(prefix, []uint32{customer.ASN}, packet.NewPathAttributeCommunities(make([]uint32, 1010)))
	b.heardBy("peer", "provider", "plain")
	if peer.attribute(prefix, DefaultAttributeType) == nil || peer.attribute(prefix, packet.BGP_ATTR_TYPE_COMMUNITIES) != nil {
		t.Error("want the BASE attribute kept and the communities shed")
	}
	customer.announce(prefix, slices.Repeat([]uint32{customer.ASN}, 1005))
	b.heardBy()
	if b.Status().Oversized == 0 {
		t.Error("not counted")
	}
}

func TestRestartingNeighbourKeepsItsRoutesAndSilentOneDoesNot(t *testing.T) {
	b := newBench(t, 3*time.Second, false)
	restarting, silent := b.peers["customer"], b.peers["peer"]
	restarting.announce("192.0.2.0/24", []uint32{restarting.ASN})
	restarting.send(packet.NewEndOfRib(packet.RF_IPv4_UC))
	silent.announce(prefix, []uint32{silent.ASN})
	b.await("the routes", func() bool { return b.rib.Size() == 2 && b.Status().Sessions[0].Synced })
	_ = restarting.conn.Close()
	b.await("the hold timer", func() bool { return b.rib.Best(netip.MustParsePrefix(prefix)) == nil })
	if kept := b.rib.Best(netip.MustParsePrefix("192.0.2.0/24")); kept == nil || !kept.Stale {
		t.Errorf("the restarting neighbour's route is %+v", kept)
	}
}

func TestAfterARestartNothingIsSentUntilTheRoutesAreWhole(t *testing.T) {
	b := newBench(t, time.Minute, true)
	b.peers["customer"].announce(prefix, []uint32{b.peers["customer"].ASN})
	for _, p := range b.peers {
		p.send(packet.NewEndOfRib(packet.RF_IPv4_UC))
	}
	b.await("End-of-RIB", func() bool {
		return b.rib.Size() == 1 && !slices.ContainsFunc(b.Status().Sessions, func(s Session) bool { return !s.Synced })
	})
	time.Sleep(200 * time.Millisecond) // time for what must not happen
	if b.peers["peer"].has(prefix) || b.peers["plain"].has(prefix) {
		t.Fatal("announced too early")
	}
	start := time.Now()
	b.Restarting(false)
	if b.heardBy("peer", "provider", "plain"); time.Since(start) > defaultLimits.deferral*2/3 {
		t.Error("only the deferral timer let the routes go")
	}
}
