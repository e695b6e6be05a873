// Readthrough is a caching proxy, a cache simulator and a set of tools for a cache's directory.
// Run "readthrough help" for its subcommands, or see docs/command.md.
package main

import (
	"fmt"
	"os"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

func main() {
	if err := newRootCommand().Execute(); err != nil {
		// The library's errors start with the same name as the command.
		fmt.Fprintln(os.Stderr, "readthrough:", escapeText(strings.TrimPrefix(err.Error(), "readthrough: ")))
		os.Exit(1)
	}
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "readthrough",
		Short:         "A persistent read-through cache",
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(usageError)
	root.AddCommand(
		newServeCommand(),
		newWarmCommand(),
		newSimCommand(),
		newStatsCommand(),
		newLsCommand(),
		newGetCommand(),
		newRmCommand(),
		newVerifyCommand(),
	)
	addCompletionCommand(root)
	addHelpCommand(root)
	return root
}

// addCompletionCommand adds cobra's command, and makes it fail for a shell that it does not know.
// Left alone it prints its help as if that were the script.
func addCompletionCommand(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	completion, _, err := root.Find([]string{"completion"})
	cobra.CheckErr(err)
	completion.Args = cobra.ArbitraryArgs
	completion.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return cmd.Help()
		}
		return usageError(cmd, fmt.Errorf("there is no completion for %q: want bash, zsh, fish or powershell", args[0]))
	}
}

// addHelpCommand adds cobra's command, and makes it fail for a topic that it does not know.
func addHelpCommand(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	help, _, err := root.Find([]string{"help"})
	cobra.CheckErr(err)
	help.Args = func(_ *cobra.Command, args []string) error {
		if _, _, err := root.Find(args); err != nil {
			return usageError(root, err)
		}
		return nil
	}
}

// usageError adds to a mistake on the command line where to find help.
func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nRun '%s --help' for usage", err, cmd.CommandPath())
}

// positional checks the number of a command's arguments, which its Use names.
func positional(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return usageError(cmd, fmt.Errorf("want %q, and got %s", cmd.Use, plural(int64(len(args)), "argument")))
		}
		return nil
	}
}

// version is the module's version, which the go command records in the binary.
func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(unknown)"
}
