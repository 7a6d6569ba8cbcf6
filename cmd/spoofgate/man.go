package main

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const manHead = `.SH SYNOPSIS
.B spoofgate
.I COMMAND
.RI [ OPTION ]...
.SH DESCRIPTION
One daemon runs in each AS, speaks BGP and programs Open vSwitch.
The other commands set it up, talk to it, or work offline.
.PP
With
.BR \-\-json ,
a command prints one JSON object on standard output, and all else on standard error.
The exit status is 0 on success, and 1 otherwise.
.SH COMMANDS`

const manFoot = `.SH FILES
.TP
.I /etc/spoofgate/spoofgate.yaml
The configuration. The key and token are beside it.
.TP
.I /var/lib/spoofgate/state.db
What must outlive a restart, when systemd runs the daemon.
.SH SEE ALSO
.BR spoofgate\-lab (1),
.BR ovs\-vsctl (8),
and the manual in
.IR /usr/share/doc/spoofgate .`

// roff keeps text from being read as requests or escapes.
func roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "\n", "\n"+`\&`).Replace(strings.TrimRight(text, "\n"))
}

func manCommand(o *output) *cobra.Command {
	return &cobra.Command{
		Use: "man", Short: "Print the manual page", Args: arguments(), Hidden: true,
		Run: func(cmd *cobra.Command, _ []string) {
			o.line(".TH SPOOFGATE 1 \"\" \"spoofgate %s\"\n.ad l\n.SH NAME\nspoofgate \\- %s\n%s", currentVersion(), cmd.Root().Short, manHead)
			o.manSections(cmd.Root())
			o.line("%s", manFoot)
		},
	}
}

func (o *output) manSections(parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() || parent.Name() == "completion" {
			continue
		}
		about := cmd.Long
		if about == "" {
			about = cmd.Short + "."
		}
		o.line(".SS %s\n%s", roff(strings.TrimSuffix(cmd.UseLine(), " [flags]")), roff(about))
		if cmd.Example != "" {
			o.line(".PP\n.nf\n%s\n.fi", roff(cmd.Example))
		}
		cmd.LocalFlags().VisitAll(o.manFlag)
		o.manSections(cmd)
	}
}

func (o *output) manFlag(f *pflag.Flag) {
	value, usage := pflag.UnquoteUsage(f)
	name := "--" + f.Name
	if f.Shorthand != "" {
		name = "-" + f.Shorthand + ", " + name
	}
	switch f.DefValue {
	case "", "0", "0s", "false", "[]":
	default:
		usage += " (default: " + f.DefValue + ")"
	}
	if !f.Hidden {
		o.line(".TP\n\\fB%s\\fR \\fI%s\\fR\n%s", roff(name), roff(value), roff(usage))
	}
}
