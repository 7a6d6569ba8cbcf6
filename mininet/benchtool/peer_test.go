package main

import (
	"bufio"
	"io"
	"maps"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"spoofgate/bgp"
	"spoofgate/internal/bgpwire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var nextHops = []netip.Addr{netip.MustParseAddr("203.0.113.1"), netip.MustParseAddr("2001:db8::1")}

// deliver gives UPDATEs to a sink, and counts them.
func deliver(t *testing.T, wire []byte, family bgpwire.Family, to *sink) (messages int) {
	t.Helper()
	parser := bgpwire.Parser{Family: family, OwnType: bgp.DefaultAttributeType}
	for ; len(wire) > 0; messages++ {
		size := be.Uint16(wire[16:])
		u, err := parser.Parse(wire[bgpwire.HeaderSize:size])
		if err != nil || u.Fault != nil {
			t.Fatal(u, err)
		}
		to.hear(u)
		wire = wire[size:]
	}
	return messages
}

func TestSinkHearsWhatIsFed(t *testing.T) {
	routes := mustLoad(t, tableSpec{size: 3000})
	s := newSink()
	for edition, want := range []string{"passed", "unmarked", "passed"} {
		f, messages := feed{64501, uint16(edition), want == "unmarked"}, 0
		for _, nextHop := range nextHops {
			messages += deliver(t, f.encode(routes, nextHop, false), familyOf(nextHop), s)
		}
		all, _ := s.held(nil)
		if n, _ := s.held(&f.edition); n != len(routes) || all != n || (messages < n) != f.legacy {
			t.Errorf("%+v: %d routes of %d in %d messages", f, n, all, messages)
		}
		if got := s.marks(64502, nil, f.legacy); !maps.Equal(got, map[string]int{want: len(routes)}) {
			t.Errorf("%+v: marks %v", f, got)
		}
	}
}

func TestSinkTellsRightMarksFromWrong(t *testing.T) {
	p, key := netip.MustParsePrefix("1.0.0.0/24"), markKey([]byte("secret"))
	for name, c := range map[string]struct {
		spoil func(*bgp.Attribute)
		want  string
	}{
		"intact":         {func(*bgp.Attribute) {}, "extended"},
		"a wrong bit":    {func(a *bgp.Attribute) { a.Links[1].Value[15] ^= 1 }, "wrong"},
		"another maker":  {func(a *bgp.Attribute) { a.Links[0].Last++ }, "wrong"},
		"a missing link": {func(a *bgp.Attribute) { a.Links = a.Links[:1] }, "wrong"},
	} {
		var a bgp.Attribute
		for _, carrier := range bgp.CarriersFor(p) {
			a.Links = append(a.Links, bgp.Link{Carrier: carrier, Last: 64502, Value: key.Extend(bgp.SourceChain, carrier, upstreamValue(0, p, carrier))})
		}
		c.spoil(&a)
		s := newSink()
		s.routes[p] = heardRoute{0, string(a.Encode())}
		if got := s.marks(64502, key, false); got[c.want] != 1 {
			t.Errorf("%s: got %v, want %s", name, got, c.want)
		}
	}
}

func TestALapsedSessionEndsThePeer(t *testing.T) {
	for want, lastWords := range map[string][]byte{
		"timeout":            nil,
		"hold timer expired": bgpwire.Notification{Reason: bgpwire.HoldExpired}.Append(nil),
	} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { listener.Close() })
		go func() {
			for {
				conn, err := listener.Accept()
				if err != nil {
					return
				}
				router := &session{conn: conn, in: bufio.NewReader(conn), hold: time.Minute}
				if router.greet(bgpwire.Open{ASN: 64502, ID: 1}.Append(nil, bgpwire.IPv4)) == nil && router.write(lastWords) == nil {
					_, _ = io.Copy(io.Discard, conn)
				}
				conn.Close()
			}
		}()
		at := netip.MustParseAddrPort(listener.Addr().String())
		p := &peer{local: []netip.Addr{at.Addr()}, remote: []netip.AddrPort{at}, hold: 300 * time.Millisecond, sink: newSink()}
		err = p.serve(strings.NewReader(`{"do": "connect"} {"do": "await", "count": 1, "seconds": 60}`), io.Discard, nil)
		if err == nil || !strings.Contains(err.Error(), "lapsed") || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a lapse with %q", err, want)
		}
	}
}
