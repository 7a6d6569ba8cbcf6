package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"spoofgate/internal/api"
	"spoofgate/internal/config"
)

// remote is what the commands that talk to a daemon share.
type remote struct {
	*output
	api.Client
	configPath, tokenFile, caFile string
}

func defaultConfig() string { return cmp.Or(os.Getenv("SPOOFGATE_CONFIG"), config.DefaultPath) }

func clientCommands(o *output) []*cobra.Command {
	r := &remote{output: o}
	commands := []*cobra.Command{
		r.invokeCommand(), r.promoteCommand(), r.revokeCommand(), r.rotateCommand(), r.reloadCommand(), r.whoamiCommand(),
		r.statusCommand(), r.marksCommand(), r.routesCommand(), r.explainCommand(), r.savCommand(), r.nftablesCommand(), r.treeCommand(),
		r.suspectsCommand(), r.alarmsCommand(), r.historyCommand(), r.tracesCommand(),
	}
	for _, cmd := range commands {
		cmd.Flags().StringVarP(&r.configPath, "config", "c", defaultConfig(), "the daemon's configuration `file`, which names its address and token ($SPOOFGATE_CONFIG)")
		cmd.Flags().StringVar(&r.URL, "api", os.Getenv("SPOOFGATE_API"), "the daemon's `URL`, in place of the configuration's ($SPOOFGATE_API)")
		cmd.Flags().StringVar(&r.tokenFile, "token-file", os.Getenv("SPOOFGATE_TOKEN_FILE"), "the token's `file`, in place of the configuration's ($SPOOFGATE_TOKEN_FILE)")
		cmd.Flags().StringVar(&r.caFile, "ca-file", os.Getenv("SPOOFGATE_CA_FILE"), "a `file` with the daemon's certificate or its issuer's ($SPOOFGATE_CA_FILE)")
		cmd.PreRunE = func(*cobra.Command, []string) error { return r.locate() }
	}
	return commands
}

// locate finds the daemon's address, its token and how to trust it.
func (r *remote) locate() (err error) {
	var served *config.TLS
	if r.URL == "" || r.tokenFile == "" {
		cfg, problems := config.Load(r.configPath, config.Unread)
		if _, statErr := os.Stat(r.configPath); errors.Is(statErr, os.ErrNotExist) && r.tokenFile != "" {
			r.URL = config.DefaultAPI
		} else if cfg == nil {
			return fmt.Errorf("%w\nname the daemon with --config FILE, or with --api URL and --token-file FILE", problems.Err())
		} else {
			r.URL, r.tokenFile, served = cmp.Or(r.URL, reachable(cfg.API.Listen)), cmp.Or(r.tokenFile, cfg.API.TokenFile), cfg.API.TLS
		}
	}
	if !strings.Contains(r.URL, "://") {
		r.URL = map[bool]string{false: "http://", true: "https://"}[served != nil || r.caFile != ""] + r.URL
	}
	switch {
	case r.caFile != "" && !strings.HasPrefix(strings.ToLower(r.URL), "https:"):
		err = fmt.Errorf("--ca-file has no effect on %s, and the token would travel in clear text; write https", r.URL)
	case r.caFile != "":
		r.TLS = &tls.Config{}
		r.TLS.RootCAs, err = config.ReadCAs(r.caFile)
	case served != nil:
		r.TLS, err = trusting(served.CertFile, r.URL)
	}
	if err == nil {
		r.Token, err = config.ReadToken(r.tokenFile)
	}
	return err
}

// trusting accepts the certificate in a file under any name, since it seldom
// names the address that the daemon listens on. Any other is checked as usual.
func trusting(certFile, address string) (*tls.Config, error) {
	u, err := url.Parse(address)
	if err != nil {
		return nil, err
	}
	own, err := config.ReadLeaf(certFile)
	return &tls.Config{InsecureSkipVerify: true, VerifyConnection: func(state tls.ConnectionState) error {
		leaf, opts := state.PeerCertificates[0], x509.VerifyOptions{DNSName: u.Hostname(), Intermediates: x509.NewCertPool()}
		if bytes.Equal(leaf.Raw, own) {
			return nil
		}
		for _, issuer := range state.PeerCertificates[1:] {
			opts.Intermediates.AddCert(issuer)
		}
		if _, err := leaf.Verify(opts); err != nil || opts.DNSName == "" {
			return &tls.CertificateVerificationError{Err: errors.Join(fmt.Errorf("it is not the one in %s", certFile), err)}
		}
		return nil
	}}, err
}

func (r *remote) whoamiCommand() *cobra.Command {
	return &cobra.Command{
		Use: "whoami", Short: "Show the name, role and prefixes of the token", Args: arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			id, err := get[api.Identity](cmd.Context(), r, "/v1/whoami")
			if err != nil {
				return err
			}
			return r.print(id, func() { r.table("TOKEN,ROLE,PREFIXES", [][]any{{id.Name, id.Role, strings.Join(id.Prefixes, " ")}}) })
		},
	}
}

// reachable turns an address to listen on into one to call.
func reachable(listen string) string {
	if a := netip.MustParseAddrPort(listen); a.Addr().IsUnspecified() {
		return fmt.Sprintf("127.0.0.1:%d", a.Port())
	}
	return listen
}

func get[T any](ctx context.Context, r *remote, path string) (out T, err error) {
	err = r.Call(ctx, http.MethodGet, path, nil, &out)
	return out, err
}
