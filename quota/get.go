package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

const incompleteNote = "may be incomplete: counters this old can have expired"

func (a *app) getCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "get USER",
		Short:   "Print a user's total for one day, or all that the user stores",
		Example: "  quota get alice\n  quota get alice --day 2026-03-01 --json\n  quota get alice --totals",
		Args:    wantArgs("USER"),
	}
	day := a.dayFlag(cmd, "day", "a date such as 2026-03-01, yesterday or -7d (default today)")
	totals := totalsFlag(cmd, "print only the running total", "day")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		key := quota.Key{User: args[0], Day: cmp.Or(day.day(), a.today())}
		if err := key.Validate(); err != nil {
			return usageError{err}
		}
		conn, err := a.connect(cmd.Context(), mustExist)
		if err != nil {
			return err
		}
		if *totals {
			return a.getTotal(cmd.Context(), conn, key.User)
		}
		usage, err := conn.client.Get(cmd.Context(), key.User, key.Day)
		if err != nil {
			return err
		}
		total := dayTotal{key, usage, conn.client.Complete(key.Day)}
		beside := a.readTotalBeside(cmd.Context(), conn.store, key.User)
		if a.json {
			return a.printJSON(struct {
				dayTotal
				totalBeside
			}{total, beside})
		}
		fmt.Fprintln(a.stdout, total)
		a.printTotalBeside(key.User, beside)
		return nil
	}
	return cmd
}

func (a *app) getTotal(ctx context.Context, conn *connection, user string) error {
	if err := a.requireTotals(); err != nil {
		return err
	}
	usage, err := conn.client.Total(ctx, user)
	if err != nil {
		return err
	}
	if a.json {
		return a.printJSON(runningTotal{user, usage})
	}
	fmt.Fprintln(a.stdout, runningTotal{user, usage})
	return nil
}

// A dayTotal is a counter as the command prints it.
type dayTotal struct {
	quota.Key
	quota.Usage
	Complete bool `json:"complete"`
}

func (t dayTotal) String() string {
	s := fmt.Sprintf("%s on %s: %s", text.Safe(t.User), t.Day, exactUsage(t.Usage))
	if !t.Complete {
		s += "; " + incompleteNote
	}
	return s
}

// exactUsage returns text such as "1 file, 2.5 MiB (2,621,440 bytes)".
func exactUsage(u quota.Usage) string {
	s := text.Plural(u.Files, "file") + ", " + text.Size(u.Bytes)
	if u.Bytes <= -1024 || u.Bytes >= 1024 {
		s += " (" + text.Plural(u.Bytes, "byte") + ")"
	}
	return s
}

// invalidIsUsage is for a call whose arguments all come from the command line.
func invalidIsUsage(err error) error {
	if errors.Is(err, quota.ErrInvalid) {
		return usageError{err}
	}
	return err
}
