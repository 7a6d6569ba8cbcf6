package main

import (
	"strings"
	"testing"

	"spoofgate/internal/api"
)

func TestStatusShowsAnAttack(t *testing.T) {
	var out strings.Builder
	r := &remote{output: &output{out: &out}}
	r.showStatus(api.Status{Detect: &api.Detection{Warning: "no samples", Prefixes: []api.Watched{{
		Prefix: "192.0.2.0/24", Action: "enforce", Reading: api.Reading{Rate: 9000.4, Failing: 0.9, Spread: 0.25},
		Attack: &api.Attack{Response: "failed", Text: "a flood", Error: "too many changes"},
	}}}})
	got := strings.Join(strings.Fields(out.String()), " ")
	if !strings.Contains(got, "blind: no samples.") || !strings.Contains(got, "192.0.2.0/24 enforce 9000 90% 25% failed: too many changes") {
		t.Error(got)
	}
}
