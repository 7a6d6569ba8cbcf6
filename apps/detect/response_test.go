package detect

import (
	"slices"
	"strings"
	"testing"
	"time"

	"spoofgate/apps/base"
	"spoofgate/bgp"
)

var flood = forged(2000)

func attacked(t *testing.T, action Action) *rig {
	r := newRig(t, 1, settings(action))
	r.until(r.invoked, flood)
	return r
}

func TestOneInvocationLastsAsLongAsAnyEvidence(t *testing.T) {
	for name, evidence := range map[string]traffic{"the flood": flood, "a remnant of it": forged(240), "early drops": dropped(200)} {
		t.Run(name, func(t *testing.T) {
			r := attacked(t, Enforce)
			first := r.terms(victim)
			if r.run(2*time.Minute, evidence); r.terms(victim).ID != first.ID || first.Mode != bgp.Enforce {
				t.Fatalf("%+v became %+v", first, r.terms(victim))
			}
			if took := r.until(r.revoked, dropped(50), transfer(5000)); took < 4*time.Second || took > 6*time.Second {
				t.Errorf("revoked after %s, with a quiet time of 5s", took)
			}
			if r.run(time.Second); !slices.Equal(r.alarms, []string{"flood", "flood_over"}) || len(r.done) > 14 {
				t.Errorf("alarms %v, and %d orders", r.alarms, len(r.done))
			}
		})
	}
}

func TestDropsThatMayBeAnothersProlongForALimitedTime(t *testing.T) {
	r := attacked(t, Enforce)
	r.remote = 1
	if took := r.until(r.revoked, dropped(5000)); took < 39*time.Second || took > 41*time.Second {
		t.Fatalf("revoked after %s; want MaxHold and Quiet", took)
	}
}

func TestHoldDoublesWhileTheFloodHidesUpstream(t *testing.T) {
	r := attacked(t, Enforce)
	var holds []time.Duration
	for _, pause := range []time.Duration{0, 0, 0, time.Minute, 0} {
		holds = append(holds, (r.until(r.revoked)-settle)/time.Second)
		r.run(pause + settle)
		r.restart()
		r.until(r.invoked, flood)
	}
	if want := []time.Duration{10, 20, 35, 35, 10}; !slices.Equal(holds, want) {
		t.Fatalf("held for %d seconds, want %d", holds, want)
	}
}

func TestHoldDoublesIfTheFloodIsBackBeforeTheAllClear(t *testing.T) {
	r := attacked(t, Enforce)
	r.until(r.revoked)
	r.run(tick, forged(20000))
	if held := r.until(r.revoked) - settle; held != 20*time.Second {
		t.Fatalf("held for %s", held)
	}
}

func TestAnOperatorsRevocationStandsForTheAttack(t *testing.T) {
	r := attacked(t, Enforce)
	if err := r.base.Revoke(r.now, r.terms(victim).ID); err != nil {
		t.Fatal(err)
	}
	r.run(time.Minute, flood)
	r.restart()
	r.run(time.Minute, flood)
	r.expect(Dismissed)
	r.run(7 * time.Second)
	r.run(2*time.Second, flood)
	if r.expect(Invoked); len(r.done) != 2 {
		t.Fatalf("%+v", r.done)
	}
}

func TestAnOperatorTakesOverByPromoting(t *testing.T) {
	r := attacked(t, Monitor)
	if err := r.base.Promote(r.now, r.terms(victim).ID); err != nil {
		t.Fatal(err)
	}
	theirs := r.terms(victim)
	r.run(19*time.Second, flood)
	if r.expect(Covered); r.terms(victim) != theirs {
		t.Fatalf("%+v became %+v", theirs, r.terms(victim))
	}
	r.run(2*time.Second, flood)
	if r.expect(Invoked); r.terms(victim).ID == theirs.ID {
		t.Fatal("theirs did not expire")
	}
}

func TestNoHoleIsMadeInAWiderInvocation(t *testing.T) {
	r := attacked(t, Monitor)
	r.operator(base.Request{Prefix: whole, Duration: time.Minute})
	if r.run(59 * time.Second); r.terms(victim).Mode != bgp.Enforce {
		t.Fatalf("%+v", r.terms(victim))
	}
	if took := r.until(r.revoked); took > 2*time.Second {
		t.Fatalf("it stayed for %s more", took)
	}
	r.operator(base.Request{Prefix: whole})
	r.run(10*time.Second, flood)
	if r.expect(Covered); r.invoked() {
		t.Fatal("a narrower invocation suspends the wider one while it settles")
	}
}

func TestFailedOrdersAreReportedOnceAndRepeated(t *testing.T) {
	r := newRig(t, 1, settings(Enforce))
	r.refusing = true
	r.run(20*time.Second, flood)
	if r.expect(Failed); !slices.Equal(r.alarms, []string{"flood", "response_failed"}) || r.Status()[0].Attack.Err == nil {
		t.Fatalf("%v %+v", r.alarms, r.Status()[0].Attack)
	}
	r.refusing = false
	r.run(retryAfter+tick, flood)
	if r.expect(Invoked); r.Status()[0].Attack.Err != nil {
		t.Fatal(r.Status()[0].Attack.Err)
	}
}

func TestInvocationsFollowTheirPolicy(t *testing.T) {
	r := attacked(t, Monitor)
	for _, c := range []struct {
		action Action
		mode   bgp.Mode
	}{{Enforce, bgp.Enforce}, {Monitor, bgp.Monitor}, {Alert, 0}, {Enforce, bgp.Enforce}} {
		r.Reconfigure(settings(c.action))
		if r.run(tick, flood); r.terms(victim).Mode != c.mode {
			t.Fatalf("%s: %+v", c.action, r.terms(victim))
		}
	}
	r.settings.Policies = nil
	r.restart()
	if r.run(time.Second, flood); r.invoked() || len(r.records) > 0 || r.watches.Size() > 0 {
		t.Fatalf("%+v and %s outlive their policy", r.terms(victim), r.records)
	}
}

func TestADamagedRecordCostsOnlyItself(t *testing.T) {
	r := attacked(t, Enforce)
	r.records["detect/192.0.2.128/25"], r.records["own/1"] = []byte("{"), []byte("{")
	r.App = New(r.settings)
	if err := r.Restore(r.now, r.records); err == nil || strings.Count(err.Error(), "record") != 1 {
		t.Fatal(err)
	}
	r.run(tick)
	r.expect(Invoked)
}

// Floods, operators, restarts and failures of the store come at random.
func TestProperties(t *testing.T) {
	for seed := range uint64(60) {
		r := newRig(t, seed, settings([]Action{Monitor, Enforce}[seed%2]))
		s := r.settings
		var made, flooded time.Time
		ours := map[bgp.Terms]bool{}
		for range 60 {
			switch p := []base.Request{{Prefix: victim}, {Prefix: whole}}[r.rng.IntN(2)]; r.rng.IntN(12) {
			case 0:
				p.Duration, p.Mode = time.Duration(3+r.rng.IntN(30))*time.Second, []bgp.Mode{bgp.Monitor, bgp.Enforce}[r.rng.IntN(2)]
				r.operator(p)
			case 1:
				_ = r.base.Revoke(r.now, r.terms(p.Prefix).ID) // there may be none
			case 2:
				r.restart()
			case 3:
				r.refusing = !r.refusing
			}
			flooding, began := r.rng.IntN(3) == 0, r.now
			for range 1 + r.rng.IntN(40) {
				if flooding {
					flood(r)
				}
				before, orders := r.base.Own(r.now.Add(tick)), len(r.done)
				if r.step(); flooding && r.now.Sub(began) >= 2*s.Window {
					if flooded = r.now; r.Status()[0].Attack == nil {
						t.Fatalf("seed %d: a flood went unnoticed", seed)
					}
				}
				for _, terms := range before {
					if !ours[terms] && r.terms(terms.Prefix) != terms {
						t.Fatalf("seed %d: the operator's %+v became %+v", seed, terms, r.terms(terms.Prefix))
					}
				}
				for _, o := range r.done[orders:] {
					if ours[r.terms(victim)] = true; o.Verb == Invoke {
						made = r.now
					}
					if o.Verb == Revoke && (r.now.Sub(made) < settle+s.Hold || r.now.Sub(flooded) < s.Quiet-s.Window) {
						t.Fatalf("seed %d: revoked %s after invoking, and %s after a flood", seed, r.now.Sub(made), r.now.Sub(flooded))
					}
				}
			}
		}
		if r.run(2 * time.Minute); r.invoked() || r.Status()[0].Attack != nil {
			t.Fatalf("seed %d: %+v never ends", seed, r.Status()[0].Attack)
		}
	}
}

func TestRevokingACoverDismisses(t *testing.T) {
	for _, cover := range []base.Request{{Prefix: victim, Mode: bgp.Monitor}, {Prefix: whole}} {
		for _, want := range []Response{Dismissed, Invoked} {
			r := newRig(t, 1, settings(Enforce))
			id := r.operator(cover)
			r.run(3*time.Second, flood)
			r.expect(Covered)
			if err := r.base.Revoke(r.now, id); err != nil {
				t.Fatal(err)
			}
			if r.restart(); want == Invoked {
				r.Uncover(cover.Prefix)
			}
			r.run(10*time.Second, flood)
			r.expect(want)
		}
	}
}

func TestABacklogOfSamplesIsNoFlood(t *testing.T) {
	for _, late := range []bool{true, false} {
		r := newRig(t, 1, settings(Enforce))
		r.step()
		arrived := r.now
		r.now = r.now.Add(3 * time.Second)
		if r.step(); !late {
			arrived = r.now
		}
		for range 3 * time.Second / tick {
			stream(480, func(r *rig) Sample { return Sample{Arrived: arrived, Source: r.anyone(), Destination: server} })(r)
		}
		if r.step(); r.invoked() == late {
			t.Errorf("late: %t, invoked: %t", late, r.invoked())
		}
	}
}
