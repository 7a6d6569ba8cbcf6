package tcpguard

import (
	"context"
	"net"
	"net/netip"
	"testing"
	"time"
)

func TestOnlyAPeerWithTheSameGuardConnects(t *testing.T) {
	for _, addr := range []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()} {
		t.Run(addr.String(), func(t *testing.T) {
			t.Parallel()
			right := Guard{Password: "between the two of us", TTL: true}
			l, err := Listen(netip.AddrPortFrom(addr, 0), map[netip.Addr]Guard{addr: right})
			if err != nil {
				t.Fatal(err)
			}
			defer l.Close()
			// connect returns the listener's end. A refusal is silence.
			connect := func(g Guard, patience time.Duration) *net.TCPConn {
				ctx, cancel := context.WithTimeout(t.Context(), patience)
				defer cancel()
				near, err := Dial(ctx, addr, l.Addr().(*net.TCPAddr).AddrPort(), g)
				if err != nil {
					return nil
				}
				far, err := l.AcceptTCP()
				if err != nil {
					t.Fatal(err)
				}
				t.Cleanup(func() { _, _ = near.Close(), far.Close() })
				return far
			}
			for _, g := range []Guard{{TTL: true}, {Password: "a guess", TTL: true}, {Password: right.Password}} {
				if connect(g, 200*time.Millisecond) != nil {
					t.Errorf("%+v got in", g)
				}
			}
			if conn := connect(right, time.Minute); conn == nil || Admit(conn, addr, right) != nil {
				t.Error("the right guard was refused")
			}
			if err := l.SetPeers(map[netip.Addr]Guard{addr: {}}); err != nil {
				t.Fatal(err)
			}
			if conn := connect(Guard{}, time.Minute); conn == nil || Admit(conn, addr, Guard{TTL: true}) == nil {
				t.Error("want a TTL of 1 to pass an unguarded listener, and not Admit")
			}
		})
	}
}
