package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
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
	configPath, tokenFile string
}

func defaultConfig() string { return cmp.Or(os.Getenv("SPOOFGATE_CONFIG"), config.DefaultPath) }

func clientCommands(o *output) []*cobra.Command {
	r := &remote{output: o}
	commands := []*cobra.Command{
		r.invokeCommand(), r.promoteCommand(), r.revokeCommand(), r.rotateCommand(), r.reloadCommand(),
		r.statusCommand(), r.marksCommand(), r.routesCommand(), r.explainCommand(), r.savCommand(), r.nftablesCommand(), r.treeCommand(),
		r.suspectsCommand(), r.alarmsCommand(), r.historyCommand(), r.tracesCommand(),
	}
	for _, cmd := range commands {
		cmd.Flags().StringVarP(&r.configPath, "config", "c", defaultConfig(), "the daemon's configuration `file`, which names its address and token ($SPOOFGATE_CONFIG)")
		cmd.Flags().StringVar(&r.URL, "api", os.Getenv("SPOOFGATE_API"), "the daemon's `URL`, in place of the configuration's ($SPOOFGATE_API)")
		cmd.Flags().StringVar(&r.tokenFile, "token-file", os.Getenv("SPOOFGATE_TOKEN_FILE"), "the token's `file`, in place of the configuration's ($SPOOFGATE_TOKEN_FILE)")
		cmd.PreRunE = func(*cobra.Command, []string) error { return r.locate() }
	}
	return commands
}

// locate finds the daemon's address and token.
func (r *remote) locate() (err error) {
	if r.URL == "" || r.tokenFile == "" {
		cfg, problems := config.Load(r.configPath, config.Unread)
		if _, statErr := os.Stat(r.configPath); errors.Is(statErr, os.ErrNotExist) && r.tokenFile != "" {
			r.URL = config.DefaultAPI
		} else if cfg == nil {
			return fmt.Errorf("%w\nname the daemon with --config FILE, or with --api URL and --token-file FILE", problems.Err())
		} else {
			r.URL, r.tokenFile = cmp.Or(r.URL, reachable(cfg.API.Listen)), cmp.Or(r.tokenFile, cfg.API.TokenFile)
		}
	}
	if !strings.Contains(r.URL, "://") {
		r.URL = "http://" + r.URL
	}
	r.Token, err = config.ReadToken(r.tokenFile)
	return err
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
