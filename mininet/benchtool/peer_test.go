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

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"go.uber.org/goleak"

	"spoofgate/bgp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var nextHops = []netip.Addr{netip.MustParseAddr("203.0.113.1"), netip.MustParseAddr("2001:db8::1")}

// deliver gives UPDATEs to a sink, once GoBGP has found them valid.
func deliver(t *testing.T, wire []byte, to *sink) (messages int) {
	t.Helper()
	for ; len(wire) > 0; messages++ {
		size := be.Uint16(wire[16:])
		if _, err := packet.ParseBGPMessage(wire[:size]); err != nil || size > packet.BGP_MAX_MESSAGE_LENGTH {
			t.Fatalf("an UPDATE of %d bytes: %v", size, err)
		}
		if err := to.hear(wire[headerSize:size]); err != nil {
			t.Fatal(err)
		}
		wire = wire[size:]
	}
	return messages
}

func TestSinkHearsWhatIsFed(t *testing.T) {
	routes := mustLoad(t, tableSpec{size: 3000})
	for i := range 2500 {
		routes[i].origin = 7 // more than one UPDATE can pack
	}
	s := newSink()
	for edition, want := range []string{"passed", "unmarked", "passed"} {
		f, messages := feed{64501, uint16(edition), want == "unmarked"}, 0
		for _, nextHop := range nextHops {
			messages += deliver(t, append(f.encode(routes, nextHop), endOfRIB(nextHop.Is4())...), s) - 1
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

func FuzzSink(f *testing.F) {
	for _, nextHop := range nextHops {
		wire := feed{asn: 64501}.encode(generate(1), nextHop)
		f.Add(wire[headerSize:be.Uint16(wire[16:])])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		s := newSink()
		_ = s.hear(body)
		sum := 0
		for _, n := range s.counts {
			sum += n
		}
		if sum != len(s.routes) {
			t.Fatalf("counted %d of %d routes", sum, len(s.routes))
		}
	})
}

func TestALapsedSessionEndsThePeer(t *testing.T) {
	for want, lastWords := range map[string][]byte{
		"timeout":                nil,
		"code and subcode [4 0]": serialize(packet.NewBGPNotificationMessage(packet.BGP_ERROR_HOLD_TIMER_EXPIRED, 0, nil)),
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
				if router.greet(serialize(packet.NewBGPOpenMessage(64502, 3, "192.0.2.1", nil))) == nil && router.write(lastWords) == nil {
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
