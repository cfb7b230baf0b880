package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/pace"
	"github.com/quota/quota/internal/storeurl"
	"github.com/quota/quota/internal/text"
)

// migrateTimeout outlasts a store's own wait for a failover.
const migrateTimeout = time.Minute

func (a *app) migrateCommand() *cobra.Command {
	var (
		prune bool
		rate  int
	)
	cmd := &cobra.Command{
		Use:   "migrate FROM_URL TO_URL",
		Short: "Copy counters and event ids from one store to another",
		Long: `Copy counters, with their remaining expiry, and event ids from one store to another.

A counter that both stores have is overwritten, so it is safe to interrupt and to repeat.
Stop the writers first: a running service migrates through its admin port instead.`,
		Example: "  quota migrate leveldb:quota-data redis://localhost",
		Args:    wantArgs("FROM_URL", "TO_URL"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if rate < 0 {
				return usagef("--rate cannot be negative")
			}
			from, to, err := a.openPair(cmd.Context(), args, mayCreate)
			if err != nil {
				return err
			}
			report, err := a.migrate(cmd.Context(), from, to, &quota.SwitchOptions{
				KeepExtra: !prune, SyncRate: cmp.Or(rate, -1), Timeout: migrateTimeout, Logger: a.log,
			})
			if err != nil {
				return fmt.Errorf("%w\nStopped after %s; it is safe to run again", err, text.Plural(report.Counters, "counter"))
			}
			return a.printMigration(report, prune)
		},
	}
	cmd.Flags().BoolVar(&prune, "prune", false, "set to zero the counters that only TO_URL has")
	cmd.Flags().IntVar(&rate, "rate", 0, "copy at most `N` counters a second (default no limit)")
	return cmd
}

// openPair opens the two stores that args name. The first must exist.
func (a *app) openPair(ctx context.Context, args []string, how access) (first, second *storeurl.Backend, err error) {
	if a.storeURL != "" {
		return nil, nil, usagef("--store does not apply: the arguments name the stores")
	}
	firstURL, firstErr := parseURL("the first store", args[0])
	secondURL, secondErr := parseURL("the second store", args[1])
	if err := cmp.Or(firstErr, secondErr); err != nil {
		return nil, nil, err
	}
	if firstURL.SameStore(secondURL) {
		return nil, nil, usagef("both URLs name the same store")
	}
	if first, err = a.open(ctx, firstURL, mustExist); err == nil {
		second, err = a.open(ctx, secondURL, how)
	}
	return first, second, err
}

func (a *app) migrate(ctx context.Context, from, to *storeurl.Backend, opts *quota.SwitchOptions) (quota.SyncReport, error) {
	both, err := quota.NewSwitch(from.Store, to.Store, quota.Both, opts)
	if err != nil {
		return quota.SyncReport{}, err
	}
	// It closes after its stores, or it would wait again for one that failed.
	a.closers = slices.Insert(a.closers, 0, both.Close)

	var watcher sync.WaitGroup
	watching, stop := context.WithCancel(ctx)
	defer watcher.Wait()
	defer stop()
	watcher.Go(func() {
		for pace.Sleep(watching, progressEvery) {
			r := both.Status().Sync
			a.progressf("Copied %s and %s of %s", text.Plural(r.IDs, "event id"), text.Count(r.Copied), text.Plural(r.Counters, "counter"))
		}
	})
	return both.Sync(ctx)
}

func (a *app) printMigration(r quota.SyncReport, pruned bool) error {
	if a.json {
		if err := a.printJSON(r); err != nil {
			return err
		}
	} else {
		fmt.Fprintf(a.stdout, "Copied %s and %s.\n", text.Plural(r.Copied, "counter"), text.Plural(r.IDs, "event id"))
		extra := "Only in the target, and left alone (--prune sets them to zero)"
		if pruned {
			extra = "Only in the target, and set to zero"
		}
		a.printCount("Equal already", r.Counters-r.Copied-r.Damaged)
		a.printCount(extra, r.Extra)
		a.printCount("Damaged in the source, and not copied", r.Damaged)
	}
	if r.Damaged > 0 {
		return errFound
	}
	return nil
}

func (a *app) printCount(label string, counters int) {
	if counters > 0 {
		fmt.Fprintf(a.stdout, "%s: %s.\n", label, text.Plural(counters, "counter"))
	}
}
