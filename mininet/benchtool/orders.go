package main

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/spf13/cobra"
)

// order is a line of a peer's standard input.
type order struct {
	Do           string
	Edition      *uint16
	First, Count int
	End, On      bool
	Seconds      float64
	ASN          uint32
	Key          string
}

// answer is a line of its standard output.
type answer map[string]any

func parseAddresses(list []string) (addresses []netip.Addr, err error) {
	for _, text := range list {
		addr, err := netip.ParseAddr(text)
		if err != nil {
			return nil, err
		}
		addresses = append(addresses, addr)
	}
	return addresses, nil
}

func peerCommand() *cobra.Command {
	p := &peer{sink: newSink()}
	var spec tableSpec
	var local, remote []string
	var feeds bool
	cmd := &cobra.Command{Use: "peer", Short: "Be a BGP neighbour, taking orders as lines of JSON", Args: cobra.NoArgs}
	spec.addFlags(cmd)
	flags := cmd.Flags()
	flags.Uint32Var(&p.asn, "asn", 64496, "our AS number, of two bytes")
	flags.StringSliceVar(&local, "local", nil, "our IPv4 address, and perhaps our IPv6 address")
	flags.StringSliceVar(&remote, "remote", nil, "the router's")
	flags.DurationVar(&p.hold, "hold", 90*time.Second, "the hold time, at most the router's")
	flags.BoolVar(&feeds, "feed", false, "load the table, to feed it")
	flags.BoolVar(&p.legacy, "legacy-upstream", false, "the routes are fed without marks, and packed")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		addresses, err := parseAddresses(append(local, remote...))
		if err != nil || len(local) == 0 || len(local) != len(remote) {
			return errors.Join(errors.New("--local and --remote need one address for each session"), err)
		}
		p.local = addresses[:len(local)]
		for _, addr := range addresses[len(local):] {
			p.remote = append(p.remote, netip.AddrPortFrom(addr, bgpPort))
		}
		var ipv4, skipped int
		if feeds {
			if p.routes, skipped, err = spec.load(); err != nil {
				return err
			}
		}
		for _, r := range p.routes {
			if r.prefix.Addr().Is4() {
				ipv4++
			}
		}
		return p.serve(cmd.InOrStdin(), cmd.OutOrStdout(), answer{"ipv4": ipv4, "ipv6": len(p.routes) - ipv4, "skipped": skipped})
	}
	return cmd
}

// serve writes a greeting, and then an answer to each order. A lapsed session ends it.
func (p *peer) serve(in io.Reader, out io.Writer, reply answer) error {
	orders, answers := json.NewDecoder(in), json.NewEncoder(out)
	defer p.disconnect()
	for {
		if err := answers.Encode(reply); err != nil {
			return err
		}
		var o order
		err := orders.Decode(&o)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if reply = (answer{}); err == nil {
			err = p.lapse()
		}
		if err == nil {
			err = p.obey(o, reply)
		}
		if err != nil {
			return err
		}
	}
}

func (p *peer) obey(o order, reply answer) (err error) {
	switch connected := p.sessions != nil; {
	case o.Do == "check":
	case o.Do == "prepare" && o.Edition != nil && o.First >= 0 && o.Count >= 0 && o.First+o.Count <= len(p.routes):
		p.prepare(*o.Edition, p.routes[o.First:o.First+o.Count], o.End)
	case o.Do == "connect" && !connected:
		err = p.connect()
	case o.Do == "disconnect":
		p.disconnect()
	case o.Do == "send" && connected && p.prepared != nil:
		reply["at"] = p.send()
	case o.Do == "churn" && connected:
		p.churn(o.On)
		if !o.On {
			reply["edition"], reply["editions"] = p.edition, p.edition-p.churnedFrom
		}
	case o.Do == "stall":
		p.stalled.Store(o.On)
	case o.Do == "await" && connected:
		reply["at"], err = p.await(o.Edition, o.Count, time.Duration(o.Seconds*float64(time.Second)))
	case o.Do == "marks":
		var secret []byte
		secret, err = hex.DecodeString(o.Key)
		reply["marks"] = p.sink.marks(o.ASN, markKey(secret), p.legacy)
	default:
		err = fmt.Errorf("the order %q is unknown, out of turn or out of range", o.Do)
	}
	return err
}
