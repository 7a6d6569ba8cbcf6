// Command benchtool plays the other parties in the lab's benchmarks. The lab
// builds it and runs it inside its namespaces.
package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"
)

func main() {
	root := &cobra.Command{Use: "benchtool", Short: "The other parties in the lab's benchmarks", SilenceErrors: true, SilenceUsage: true}
	root.AddCommand(
		peerCommand(),
		gobgpCommand(),
		relayCommand(),
		tableCommand(),
		floodCommand(),
	)
	if err := root.Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "benchtool:", err)
		os.Exit(1)
	}
}
