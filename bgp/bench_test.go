package bgp

import (
	"bufio"
	"io"
	"net"
	"runtime"
	"syscall"
	"testing"

	"spoofgate/internal/bgpwire"
)

// skim reads messages until it has passed count UPDATEs.
func skim(t testing.TB, conn io.Reader, count int) {
	for in := bufio.NewReaderSize(conn, readSize); count > 0; {
		header, err := in.Peek(bgpwire.HeaderSize)
		if err != nil {
			t.Error(err)
			return
		}
		kind, size, _ := bgpwire.Header(header)
		if _, _ = in.Discard(size); kind == bgpwire.KindUpdate {
			count--
		}
	}
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// measure starts the timer, and also counts processor time, which other load changes less.
func measure(b *testing.B) (stop func()) {
	used := func() int64 {
		var usage syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	b.ReportAllocs()
	b.ResetTimer()
	before := used()
	return func() {
		b.StopTimer()
		b.ReportMetric(float64(used()-before)/float64(b.N), "cpu-ns/op")
	}
}

// BenchmarkTransit takes b.N routes, each in its own UPDATE, from one socket
// through the RIB to another, with a new attribute. The baseline is the same bytes
// through one socket. Give it a table's size, as in -benchtime 930000x.
func BenchmarkTransit(b *testing.B) {
	b.Run("socket", func(b *testing.B) {
		rig := startBench(b, setup{})
		rig.Close()
		from, to := socketPair(rig)
		table := from.table(b.N)
		stop := measure(b)
		go from.write(table)
		skim(b, to, b.N+1)
		stop()
	})
	b.Run("speaker", func(b *testing.B) {
		rig := startBench(b, setup{})
		from, to := rig.join("customer", nil), rig.joinDeaf("peer", nil)
		table, done := from.table(b.N), make(chan struct{})
		before := liveHeap()
		stop := measure(b)
		go from.write(table)
		go func() { skim(b, to.conn, b.N+1); close(done) }()
		var list []Announcement
		for range b.N {
			change, _ := rig.rib.Apply(<-rig.Updates())
			list = append(list, Announcement{Prefix: change.Prefix, Path: change.New, Attribute: change.New.Attribute.Encode()})
			if len(list) == announceRun || len(rig.Updates()) == 0 {
				rig.Announce(list...)
				list = list[:0]
			}
		}
		<-done
		stop()
		b.ReportMetric((liveHeap()-before)/float64(b.N), "kept-B/op")
		runtime.KeepAlive(table)
		runtime.KeepAlive(rig)
	})
}

func socketPair(b *bench) (*wirePeer, net.Conn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		b.t.Fatal(err)
	}
	defer l.Close()
	near, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		b.t.Fatal(err)
	}
	far, err := l.Accept()
	if err != nil {
		b.t.Fatal(err)
	}
	return b.wrap(b.as.Neighbors[0], near), b.wrap(nil, far).conn
}

func TestMemoryStaysFlatThroughFlaps(t *testing.T) {
	const count = 5000
	b := startBench(t, setup{})
	b.joinDeaf("peer", nil)
	var first float64
	for flap := range 20 {
		p := b.join("customer", nil)
		go p.write(p.table(count))
		b.await("the table", func() bool { return b.session("customer").Synced && len(b.Updates()) == 0 })
		if heap := liveHeap(); flap == 2 {
			first = heap
		} else if flap == 19 && heap > first+count*100 { // less than a quarter of one table
			t.Errorf("the heap grew from %.0f to %.0f bytes", first, heap)
		}
		if flap%2 == 0 {
			p.write(bgpwire.Notification{Reason: bgpwire.Shutdown}.Append(nil))
			b.await("the withdrawals", func() bool { return b.rib.Size() == 0 })
		}
	}
}
