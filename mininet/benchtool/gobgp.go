package main

import (
	"context"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/server"
	"github.com/spf13/cobra"
)

func gobgpCommand() *cobra.Command {
	global := &api.Global{ListenPort: bgpPort}
	cmd := &cobra.Command{Use: "gobgp ADDRESS=ASN...", Short: "Run plain GoBGP, with its default settings, for these neighbours", Args: cobra.MinimumNArgs(1)}
	cmd.Flags().Uint32Var(&global.Asn, "asn", 64496, "our AS number")
	cmd.Flags().StringVar(&global.RouterId, "id", "192.0.2.1", "our router ID")
	cmd.RunE = func(cmd *cobra.Command, neighbors []string) error {
		srv := server.NewBgpServer()
		go srv.Serve()
		if err := srv.StartBgp(cmd.Context(), &api.StartBgpRequest{Global: global}); err != nil {
			return err
		}
		for _, n := range neighbors {
			if err := addNeighbor(cmd.Context(), srv, n); err != nil {
				return fmt.Errorf("neighbour %q: %w", n, err)
			}
		}
		select {}
	}
	return cmd
}

func addNeighbor(ctx context.Context, srv *server.BgpServer, text string) error {
	address, number, _ := strings.Cut(text, "=")
	addr, err := netip.ParseAddr(address)
	if err != nil {
		return err
	}
	asn, err := strconv.ParseUint(number, 10, 32)
	if err != nil {
		return err
	}
	return srv.AddPeer(ctx, &api.AddPeerRequest{Peer: &api.Peer{Conf: &api.PeerConf{NeighborAddress: addr.String(), PeerAsn: uint32(asn)}}})
}
