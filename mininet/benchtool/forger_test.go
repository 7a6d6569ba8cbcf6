package main

import (
	"net/netip"
	"slices"
	"testing"
)

func TestForgedFramesAreValidAndDiffer(t *testing.T) {
	template := floodTemplate(make([]byte, 6), make([]byte, 6), netip.MustParseAddr("192.0.2.1"))
	frame, sources, ids := slices.Clone(template), map[string]bool{}, map[string]bool{}
	for range 1000 {
		if forge(frame, headerSum(template)); len(frame) != floodFrame || headerSum(frame)%0xffff != 0 {
			t.Fatalf("%x", frame)
		}
		sources[string(frame[atSource:atSource+4])], ids[string(frame[atID:atID+2])] = true, true
	}
	if len(sources) < 900 || len(ids) < 900 {
		t.Errorf("1000 frames had %d sources and %d IDs", len(sources), len(ids))
	}
}
