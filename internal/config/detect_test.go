package config

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"spoofgate/apps/detect"
)

const detection = `
detect:
  hold: 8h
  prefixes:
    - {prefix: 192.0.2.0/27, rate: 1000}
    - {prefix: 192.0.2.33, action: enforce, rate: 500, host_rate: 100, failing: 30, spread: 0, ceiling: 9000}
`

func TestDetect(t *testing.T) {
	if c, _ := parse("/c.yaml", exampleText(t), Unread); c.Detect != nil {
		t.Errorf("detection is on unasked: %+v", c.Detect)
	}
	text := exampleText(t) + detection
	want, problems := parse("/c.yaml", text, Unread)
	if len(problems) > 0 || want.Detect.MaxHold != want.Detect.Hold || want.Detect.Policies[0].Action != detect.Alert {
		t.Fatalf("%v %+v", problems, want)
	}
	shown, _ := json.Marshal(want.Effective())
	if got, problems := parse("/c.yaml", string(shown), Unread); got == nil || !reflect.DeepEqual(got.Detect, want.Detect) {
		t.Errorf("%v in %s", problems, shown)
	}
	for message, edit := range map[string][2]string{
		`"rate" is missing`:             {", rate: 1000", ""},
		"not one of this AS's prefixes": {"192.0.2.33", "198.51.100.1"},
		"overlaps 192.0.2.0/27":         {"192.0.2.33", "192.0.2.3"},
		"nothing would be detected":     {"failing: 30, spread: 0, ceiling: 9000", "failing: 0, spread: 0"},
		"90 is below the rate":          {"9000", "90"},
		"from 0 to 100":                 {"failing: 30", "failing: 0.3"},
		"max_hold: 1h is not between":   {"hold: 8h", "hold: 8h\n  max_hold: 1h"},
		"duration: 1m is not between":   {"hold: 8h", "duration: 1m"},
	} {
		if _, problems := parse("/c.yaml", exampleText(t)+strings.Replace(detection, edit[0], edit[1], 1), Unread); !strings.Contains(fmt.Sprint(problems), message) {
			t.Errorf("want %q, got %v", message, problems)
		}
	}
}
