package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"spoofgate/internal/api"
	"spoofgate/internal/config"
)

const defaultWait = 5 * time.Second

func (r *remote) invokeCommand() *cobra.Command {
	var request api.InvocationRequest
	var monitor bool
	var wait time.Duration
	cmd := &cobra.Command{
		Use: "invoke PREFIX", Short: "Have all deploying ASes filter traffic to a prefix of ours", Args: arguments("PREFIX"),
		Long:    "Have all deploying ASes filter traffic to a prefix of ours. Invoking a prefix again renews it.",
		Example: "  spoofgate invoke 192.0.2.0/24 --monitor\n  spoofgate invoke 192.0.2.80 --duration 30m --fragments drop",
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("fragment-rate") && request.FragmentRate == 0 {
				return errors.New("--fragment-rate must be at least 1; to pass none, use --fragments drop")
			}
			if request.Prefix = args[0]; monitor {
				request.Mode = "monitor"
			}
			return r.change(cmd.Context(), http.MethodPost, "/v1/invocations", request, wait)
		},
	}
	f := cmd.Flags()
	f.StringVar(&request.Chain, "chain", "", "victim (default) or source")
	f.StringVar(&request.Carrier, "carrier", "", "ipid or dscp for IPv4 (default: base.carrier); flowlabel for IPv6")
	f.BoolVar(&monitor, "monitor", false, "mark and count, but drop nothing until promoted")
	f.StringVar(&request.Fragments, "fragments", "", "pass, limit (default) or drop")
	f.Uint32Var(&request.FragmentRate, "fragment-rate", 0, "fragments a second that each switch passes (default 10000)")
	f.StringVar(&request.Duration, "duration", "", "time until expiry, at most 7d (default 1h)")
	f.StringVar(&request.Settle, "settle", "", "time for which each AS marks before it enforces (default: base.settle)")
	f.DurationVar(&wait, "wait", defaultWait, "how long to wait for the switches to confirm")
	return cmd
}

// amendCommand makes a command that changes an invocation named by ID or prefix.
func (r *remote) amendCommand(name, short, method, suffix string) *cobra.Command {
	return &cobra.Command{
		Use: name + " ID|PREFIX", Short: short, Args: arguments("ID|PREFIX"),
		RunE: func(cmd *cobra.Command, args []string) error {
			id, err := r.resolve(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return r.change(cmd.Context(), method, "/v1/invocations/"+url.PathEscape(id)+suffix, nil, defaultWait)
		},
	}
}

func (r *remote) promoteCommand() *cobra.Command {
	return r.amendCommand("promote", "Make a monitoring invocation enforce", http.MethodPost, "/promote")
}

func (r *remote) revokeCommand() *cobra.Command {
	return r.amendCommand("revoke", "End an invocation", http.MethodDelete, "")
}

// resolve returns the ID of our invocation of a prefix. Other text is an ID itself.
func (r *remote) resolve(ctx context.Context, text string) (string, error) {
	if !strings.ContainsAny(text, ".:/") {
		return text, nil
	}
	prefix, err := config.ParsePrefix(text)
	if err != nil {
		return "", err
	}
	list, err := get[api.Invocations](ctx, r, "/v1/invocations")
	if err != nil {
		return "", err
	}
	for _, inv := range slices.Backward(list.Invocations) { // the newest of a prefix is last
		if inv.Own && inv.Prefix == prefix.String() {
			return inv.ID, nil
		}
	}
	return "", fmt.Errorf("this AS has not invoked %s; `spoofgate status` lists the invocations", prefix)
}

// change sends a request, waits for the switches, and prints the invocation.
func (r *remote) change(ctx context.Context, method, path string, body any, wait time.Duration) error {
	var inv api.Invocation
	if err := r.Call(ctx, method, path, body, &inv); err != nil {
		return err
	}
	if inv.ID == "" {
		return r.print(struct{}{}, func() { r.line("It was revoked before.") })
	}
	for deadline := time.Now().Add(wait); inv.State != api.Confirmed && time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		newer, err := get[api.Invocation](ctx, r, "/v1/invocations/"+inv.ID)
		if err != nil { // it has drained, or the daemon has gone; the change itself was made
			break
		}
		inv = newer
	}
	if inv.State != api.Confirmed && wait > 0 {
		fmt.Fprintf(r.err, "warning: requested, but not yet confirmed by %s\n", printable(unconfirmed(inv)))
	}
	if inv.Mode == "monitor" && inv.Phase != "draining" {
		fmt.Fprintf(r.err, "It only monitors, and drops nothing until: spoofgate promote %s\n", printable(inv.Prefix))
	}
	return r.print(inv, func() { r.invocationTable([]api.Invocation{inv}) })
}

func unconfirmed(inv api.Invocation) string {
	return strings.Join(slices.DeleteFunc(slices.Sorted(maps.Keys(inv.Switches)), func(sw string) bool { return inv.Switches[sw] }), " ")
}

func until(t time.Time) time.Duration { return max(0, time.Until(t)).Round(time.Second) }

func (r *remote) invocationTable(list []api.Invocation) {
	var rows [][]any
	for _, inv := range list {
		phase, state, expires := inv.Phase, "confirmed by every switch", fmt.Sprint(until(inv.ExpiresAt))
		switch inv.Phase {
		case "settling":
			phase = fmt.Sprintf("settling, %s in %s", inv.Mode, until(inv.SettledAt))
		case "draining":
			expires = ""
		}
		if inv.State != api.Confirmed {
			state = "requested; waiting for " + unconfirmed(inv)
		}
		rows = append(rows, []any{inv.ID, inv.Prefix, inv.Origin, inv.Chain, inv.Carrier, phase, expires, state})
	}
	r.table("INVOCATION,PREFIX,ORIGIN,CHAIN,CARRIER,PHASE,EXPIRES IN,STATE", rows)
}

func (r *remote) rotateCommand() *cobra.Command {
	return &cobra.Command{
		Use: "rotate-key", Short: "Change the key that makes this AS's marks", Args: arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			var key api.Key
			if err := r.Call(cmd.Context(), http.MethodPost, "/v1/key/rotate", nil, &key); err != nil {
				return err
			}
			return r.print(key, func() { r.line("The mark key is new. Old marks are accepted until the new ones have settled.") })
		},
	}
}

func (r *remote) reloadCommand() *cobra.Command {
	return &cobra.Command{
		Use: "reload", Short: "Have the daemon read its configuration file again", Args: arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			var result api.Reloaded
			if err := r.Call(cmd.Context(), http.MethodPost, "/v1/reload", nil, &result); err != nil {
				return err
			}
			for _, warning := range result.Warnings {
				fmt.Fprintln(r.err, printable(warning))
			}
			return r.print(result, func() { r.line("Reloaded. Changed: %s.", cmp.Or(strings.Join(result.Changed, ", "), "nothing")) })
		},
	}
}
