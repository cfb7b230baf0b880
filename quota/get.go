package main

import (
	"cmp"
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
		Short:   "Print a user's total for one day",
		Example: "  quota get alice\n  quota get alice --day 2026-03-01 --json",
		Args:    wantArgs("USER"),
	}
	day := a.dayFlag(cmd, "day", "a date such as 2026-03-01, yesterday or -7d (default today)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		key := quota.Key{User: args[0], Day: cmp.Or(day.day(), a.today())}
		if err := key.Validate(); err != nil {
			return usageError{err}
		}
		conn, err := a.connect(cmd.Context(), mustExist)
		if err != nil {
			return err
		}
		usage, err := conn.client.Get(cmd.Context(), key.User, key.Day)
		if err != nil {
			return err
		}
		total := dayTotal{key, usage, conn.client.Complete(key.Day)}
		if a.json {
			return a.printJSON(total)
		}
		fmt.Fprintln(a.stdout, total)
		return nil
	}
	return cmd
}

// A dayTotal is a counter as the command prints it.
type dayTotal struct {
	quota.Key
	quota.Usage
	Complete bool `json:"complete"`
}

func (t dayTotal) String() string {
	s := fmt.Sprintf("%s on %s: %s, %s", text.Safe(t.User), t.Day, text.Plural(t.Files, "file"), text.Size(t.Bytes))
	if t.Bytes <= -1024 || t.Bytes >= 1024 {
		s += " (" + text.Plural(t.Bytes, "byte") + ")"
	}
	if !t.Complete {
		s += "; " + incompleteNote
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
