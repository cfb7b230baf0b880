package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

// totalsFlag adds --totals to a command that reads days, unless that is given.
func totalsFlag(cmd *cobra.Command, usage string, dayFlags ...string) *bool {
	totals := cmd.Flags().Bool("totals", false, usage)
	for _, name := range dayFlags {
		cmd.MarkFlagsMutuallyExclusive("totals", name)
	}
	return totals
}

// requireTotals keeps a store without totals from reading as one in which nothing is stored.
func (a *app) requireTotals() error {
	switch {
	case !a.hasCounting:
		return fmt.Errorf("%w: its settings, which say whether it keeps totals, cannot be read", quota.ErrUnavailable)
	case !a.settings.Totals:
		return errors.New("the store keeps no running totals\nquota help settings says how to turn them on")
	}
	return nil
}

// A runningTotal is what a user stores, as the command prints it. It has no day, so that
// nothing takes it for the uploads of one.
type runningTotal struct {
	User string `json:"user"`
	quota.Usage
}

func (t runningTotal) String() string {
	return text.Safe(t.User) + " stores " + exactUsage(t.Usage)
}

// A totalBeside is the running total in a result that is about something else.
type totalBeside struct {
	// RunningTotal is nil if the store keeps none.
	RunningTotal *quota.Usage `json:"running_total,omitempty"`
}

// readTotalBeside only logs a failure. The result is worth having without the total, and
// after a write an error would invite a second try.
func (a *app) readTotalBeside(ctx context.Context, store quota.Store, user string) totalBeside {
	if !a.settings.Totals {
		return totalBeside{}
	}
	totals, err := store.Range(ctx, user, quota.TotalDay(), quota.TotalDay())
	if err != nil {
		a.log.Warn("the running total cannot be read", "user", user, "error", err)
		return totalBeside{}
	}
	return totalBeside{&totals[0]}
}

func (a *app) printTotalBeside(user string, t totalBeside) {
	if t.RunningTotal != nil {
		fmt.Fprintln(a.stdout, runningTotal{user, *t.RunningTotal})
	}
}
