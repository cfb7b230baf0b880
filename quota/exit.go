package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/text"
)

const (
	exitDone = iota
	exitFailed
	exitUsage
	exitFound
)

// errFound ends a command that has printed differences or problems, and left
// them as they are.
var errFound = errors.New("differences or problems were found")

// A usageError is a command line that can never work.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// withCleanup adds a failure that came after a command's result. It outranks
// findings, which are no failure.
func withCleanup(result, failure error) error {
	if failure != nil && errors.Is(result, errFound) {
		return failure
	}
	return errors.Join(result, failure)
}

// exit explains err, and returns the exit status for it.
func (a *app) exit(ctx context.Context, cmd *cobra.Command, args []string, err error) int {
	// Commands print without checking, and a full disk must not pass for done.
	if lost := a.console.resultError(); lost != nil && !a.closedPipe(lost) && !errors.Is(err, lost) {
		err = withCleanup(err, lost)
	}
	switch {
	case err == nil:
		return exitDone
	case errors.Is(err, errFound):
		if a.logsJSON { // whoever collects the log may not see the result
			a.log.Warn(errFound.Error(), "command", cmd.Name(), "status", exitFound)
		}
		return exitFound
	case a.closedPipe(err):
		return exitFailed
	}
	message := err.Error()
	if ctx.Err() != nil {
		message = strings.ReplaceAll(message, context.Canceled.Error(), "interrupted")
	}
	message = strings.TrimSpace(hidePasswords(message, args))
	status := exitFailed
	if errors.As(err, new(usageError)) {
		status = exitUsage
	}
	if a.logsJSON {
		a.log.Error(message, "command", cmd.Name(), "status", status)
		return status
	}
	for line := range strings.SplitSeq("quota: "+message, "\n") {
		fmt.Fprintln(a.stderr, text.Safe(strings.ReplaceAll(line, "\t", "  ")))
	}
	if status == exitUsage {
		fmt.Fprintf(a.stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
	}
	return status
}

// hidePasswords covers messages that quote an argument, as cobra's do for a URL
// in the wrong place.
func hidePasswords(message string, args []string) string {
	for _, arg := range args {
		if flag, value, found := strings.Cut(arg, "="); found && strings.HasPrefix(flag, "-") {
			arg = value
		}
		hidden := storeurl.Redact(arg)
		message = strings.NewReplacer(strconv.Quote(arg), strconv.Quote(hidden), arg, hidden).Replace(message)
	}
	return message
}
