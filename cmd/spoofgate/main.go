// Command spoofgate is the daemon, its REST client and the offline tools.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"text/tabwriter"
	"unicode"

	"github.com/spf13/cobra"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := execute(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}

// output is where a command writes. With --json, out gets exactly one object.
type output struct {
	out, err io.Writer
	json     bool
	printed  bool
}

func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	o := &output{out: stdout, err: stderr}
	root := &cobra.Command{
		Use: "spoofgate", Short: "An OpenFlow controller that stops packets with forged source addresses",
		SilenceUsage: true, SilenceErrors: true, Version: currentVersion(),
	}
	root.PersistentFlags().BoolVar(&o.json, "json", false, "print one JSON object")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	root.AddCommand(runCommand(), checkCommand(o), keygenCommand(o), detachCommand(o))
	root.AddCommand(clientCommands(o)...)
	root.AddCommand(simCommand(o))
	root.AddCommand(savoCommand(o))
	root.AddCommand(auditCommand(o))
	root.AddCommand(initCommand(o), doctorCommand(o), demoCommand(o), versionCommand(o), manCommand(o))
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "spoofgate:", printable(err.Error()))
	if o.json = o.json || slices.Contains(args, "--json"); o.json && !o.printed {
		_ = o.print(map[string]string{"error": err.Error()}, nil)
	}
	return 1
}

// print writes v as JSON or, for people, calls text.
func (o *output) print(v any, text func()) error {
	if !o.json {
		text()
		return nil
	}
	o.printed = true
	encoder := json.NewEncoder(o.out)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(v)
}

// printable keeps text from elsewhere from steering the terminal.
func printable(s string) string {
	return strings.Map(func(c rune) rune {
		if c != '\n' && unicode.IsControl(c) {
			return unicode.ReplacementChar
		}
		return c
	}, s)
}

func (o *output) line(format string, args ...any) {
	fmt.Fprintln(o.out, printable(fmt.Sprintf(format, args...)))
}

// table prints rows under a header of comma-separated titles. Empty cells show a dash.
func (o *output) table(header string, rows [][]any) {
	w := tabwriter.NewWriter(o.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, strings.ReplaceAll(header, ",", "\t"))
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			if cells[i] = printable(fmt.Sprint(cell)); cells[i] == "" {
				cells[i] = "-"
			}
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	_ = w.Flush()
}

// arguments demands exactly the named arguments.
func arguments(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != len(names) {
			return fmt.Errorf("got %d arguments; usage: %s", len(args), cmd.UseLine())
		}
		return nil
	}
}
