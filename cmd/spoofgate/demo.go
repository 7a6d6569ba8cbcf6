package main

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"
)

func demoCommand(o *output) *cobra.Command {
	return &cobra.Command{
		Use: "demo", Short: "Show forged packets being stopped, in a sealed lab of four ASes", Args: arguments(),
		Long: "Run the lab's scenario \"paper\": forged packets before, during and after an invocation.\n" +
			"The lab has no route out, and uses sudo if it is not root. spoofgate-lab has more.",
		RunE: func(*cobra.Command, []string) error {
			self, err := os.Executable()
			if err != nil {
				return err
			}
			for _, lab := range []string{"spoofgate-lab", "../mininet/lab"} { // installed, or in the source tree
				args := []string{filepath.Join(filepath.Dir(self), lab), "run", "paper", "--binary", self}
				if o.json {
					args = append(args, "--json")
				}
				if _, err := os.Stat(args[0]); err == nil {
					return syscall.Exec(args[0], args, os.Environ())
				}
			}
			return errors.New("the lab is not installed beside " + self + "; it comes with the Debian package, and with `make install`")
		},
	}
}
