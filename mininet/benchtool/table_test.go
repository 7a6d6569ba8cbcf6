package main

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"spoofgate/internal/ovstest"
)

const rows = "1.0.0.0\t24\t13335\n1.2.4.0\t24\t24409_24151\n16.105.113.0\t24\t71,4445_7430\n2001:200::\t32\t2500\n"

func packed(text string) []byte {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	_, _ = z.Write([]byte(text))
	z.Close()
	return b.Bytes()
}

func asRows(routes []route) (text string) {
	for _, r := range routes {
		text += fmt.Sprintln(r.prefix.Addr(), r.prefix.Bits(), r.origin)
	}
	return text
}

func TestReadPfx2as(t *testing.T) {
	const want = "1.0.0.0 24 13335\n1.2.4.0 24 24409\n16.105.113.0 24 71\n2001:200:: 32 2500\n"
	for name, data := range map[string][]byte{
		"plain": []byte(rows), "gzip": packed(rows),
		"edited": []byte("\ufeff# a note\r\n\r\n" + strings.NewReplacer("\t", "  ", "\n", "\r\n").Replace(strings.TrimSpace(rows))),
	} {
		if routes, err := readPfx2as(bytes.NewReader(data)); err != nil || asRows(routes) != want {
			t.Errorf("%s: got %q, %v", name, asRows(routes), err)
		}
	}
}

func TestBadPfx2asNamesTheCause(t *testing.T) {
	whole := packed(strings.Repeat(rows, 50))
	for text, want := range map[string]string{
		rows + "1.0.0.0/24 5":         `line 5: "1.0.0.0/24 5" is not an address, a length and an origin`,
		"1.0.0.1 24 5":                `line 1: "1.0.0.1/24" is not a prefix`,
		"1.0.0.0 33 5":                "not a prefix",
		"1.0.0.0 24 4294967296":       "not an AS number",
		"1.0.0.0 24 _5":               "not an AS number",
		strings.Repeat("1", 1<<17):    "too long",
		string(whole[:len(whole)-12]): "cut off",
	} {
		if _, err := readPfx2as(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzPfx2as(f *testing.F) {
	f.Add([]byte(rows))
	f.Add(packed(rows))
	f.Fuzz(func(t *testing.T, data []byte) {
		routes, err := readPfx2as(bytes.NewReader(data))
		if err != nil || len(routes) > 1000 {
			return
		}
		if again, err := readPfx2as(strings.NewReader(asRows(routes))); err != nil || !slices.Equal(routes, again) {
			t.Fatalf("%v became %v, %v", routes, again, err)
		}
	})
}

func TestLoadSkipsWhatTheLabCannotCarry(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"a.gz": string(packed(rows)), ".hidden": "not a table",
		"b": "1.0.0.0 24 7\n0.0.0.0 0 7\n192.0.0.0 8 7\n2001:db8:1:: 48 7\n8.0.0.0 8 64501\n9.0.0.0 8 0\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if routes, skipped, err := (tableSpec{paths: []string{dir}}).load(); len(routes) != 4 || skipped != 6 {
		t.Errorf("got %v, %d skipped, %v", routes, skipped, err)
	}
	if _, _, err := (tableSpec{[]string{dir}, 5}).load(); err == nil || !strings.Contains(err.Error(), "has only 4") {
		t.Errorf("asking for too many: %v", err)
	}
	if _, _, err := (tableSpec{paths: []string{t.TempDir()}}).load(); err == nil || !strings.Contains(err.Error(), "no usable prefix") {
		t.Errorf("an empty folder: %v", err)
	}
}

func mustLoad(t *testing.T, spec tableSpec) []route {
	t.Helper()
	routes, _, err := spec.load()
	if err != nil {
		t.Fatal(err)
	}
	return routes
}

func TestGeneratedTablesAreSeededAndOfTheSizeAskedFor(t *testing.T) {
	for _, n := range []int{1, 2, 99, 1000, 12_345} {
		routes, distinct := mustLoad(t, tableSpec{size: n}), map[netip.Prefix]bool{}
		for _, r := range routes {
			distinct[r.prefix.Masked()] = true
		}
		if len(routes) != n || len(distinct) != n || !slices.Equal(routes, mustLoad(t, tableSpec{size: n})) {
			t.Errorf("asked for %d: got %d, %d distinct, or others the second time", n, len(routes), len(distinct))
		}
	}
}

// shape gives the shares of routes on which aggregation depends.
func shape(routes []route) map[string]float64 {
	slices.SortFunc(routes, func(a, b route) int { return a.prefix.Compare(b.prefix) })
	shares, one := map[string]float64{}, 1/float64(len(routes))
	var outer route
	for i, r := range routes {
		shares[fmt.Sprint("length ", r.prefix.Bits(), " of ", r.prefix.Addr().BitLen())] += one
		if i > 0 && routes[i-1].origin == r.origin {
			shares["origin as before"] += one
		}
		if outer.prefix.Overlaps(r.prefix) {
			shares["nested"] += one
		} else {
			outer = r
		}
	}
	return shares
}

func TestGeneratedTableIsLikeTheRealOne(t *testing.T) {
	routes := mustLoad(t, tableSpec{paths: []string{filepath.Join(ovstest.DataDir(t), "mrt", "pfx2as")}})
	if len(routes) < realSize-10 || len(routes) > realSize {
		t.Errorf("read %d routes, want about %d", len(routes), realSize)
	}
	generated := shape(mustLoad(t, tableSpec{size: realSize / 10}))
	for name, want := range shape(routes) {
		if math.Abs(generated[name]-want) > 0.05 {
			t.Errorf("%s: %.2f of the generated table, %.2f of the real one", name, generated[name], want)
		}
	}
}
