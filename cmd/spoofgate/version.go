package main

import (
	"cmp"
	"runtime"

	"github.com/spf13/cobra"
)

// release is the last release. scripts/version reads it.
const release = "0.1.0"

// version is set by the linker.
var version string

func currentVersion() string { return cmp.Or(version, release) }

func versionCommand(o *output) *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Args: arguments(),
		RunE: func(*cobra.Command, []string) error {
			platform := runtime.GOOS + "/" + runtime.GOARCH
			return o.print(map[string]string{"version": currentVersion(), "go": runtime.Version(), "platform": platform}, func() {
				o.line("spoofgate %s (%s, %s)", currentVersion(), runtime.Version(), platform)
			})
		},
	}
}
