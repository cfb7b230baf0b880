package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/migrate/share"
	"github.com/quota/quota/internal/text"
)

// migrateTimeout outlasts a store's own wait for a failover.
const migrateTimeout = time.Minute

// A migration is one run of quota migrate.
type migration struct {
	*app
	add, adopt, overwrite, prune, finish bool
	rate                                 int
}

const migrateChoices = `Choose one:
  --add        the target's counts are another source's: add these to them
  --adopt      they include an earlier copy of these: add only what they lack
  --overwrite  give them up`

func (a *app) migrateCommand() *cobra.Command {
	m := &migration{app: a}
	cmd := &cobra.Command{
		Use:   "migrate FROM_URL TO_URL",
		Short: "Copy counters and event ids from one store to another",
		Long: `Copy counters, with their remaining expiry, and event ids from one store to another.

The target remembers what it has of each source, so it is safe to interrupt and to repeat.
Counts that it has from elsewhere are never given up unless a flag says so.
Stop the writers first: a running service migrates through its admin port instead.`,
		Example: `  quota migrate leveldb:quota-data redis://localhost
  quota migrate --add leveldb:second-host redis://localhost`,
		Args: wantArgs("FROM_URL", "TO_URL"),
		RunE: func(cmd *cobra.Command, args []string) error { return m.run(cmd.Context(), args) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&m.add, "add", false, "add to the counts that TO_URL has from elsewhere, once however often it runs")
	flags.BoolVar(&m.adopt, "adopt", false, "take the counts that TO_URL has for an earlier copy of FROM_URL's")
	flags.BoolVar(&m.overwrite, "overwrite", false, "replace the counters that both stores have")
	flags.BoolVar(&m.prune, "prune", false, "overwrite, and set to zero the counters that only TO_URL has")
	flags.BoolVar(&m.finish, "finish", false, "afterwards, free the memory that TO_URL needs to remember FROM_URL's counts")
	flags.IntVar(&m.rate, "rate", 0, "copy at most `N` counters a second (default no limit)")
	cmd.MarkFlagsMutuallyExclusive("add", "adopt", "overwrite")
	cmd.MarkFlagsMutuallyExclusive("add", "adopt", "prune")
	return cmd
}

func (m *migration) resolution() quota.Resolution {
	switch {
	case m.add:
		return quota.AddOnTop
	case m.adopt:
		return quota.Adopt
	case m.overwrite || m.prune:
		return quota.Overwrite
	}
	return quota.Refuse
}

func (m *migration) run(ctx context.Context, args []string) error {
	if m.rate < 0 {
		return usagef("--rate cannot be negative")
	}
	from, to, err := m.openPair(ctx, args, mayCreate)
	if err != nil {
		return err
	}
	if to.LevelDB != nil {
		defer m.limitMemory()()
	}
	source, err := m.source(ctx, from, to)
	if err != nil {
		return err
	}
	both, err := quota.NewSwitch(source, borrowed{to.Records()}, quota.Both, &quota.SwitchOptions{
		KeepExtra: !m.prune, SyncRate: cmp.Or(m.rate, -1), Timeout: migrateTimeout, Logger: m.log,
	})
	if err != nil {
		return err
	}
	report, err := m.sync(ctx, both)
	if err == nil && m.finish {
		if err = both.SetModeContext(ctx, quota.RedisOnly); err == nil {
			err = both.Finish(ctx)
		}
	}
	switch {
	case err == nil:
		return cmp.Or(both.Close(), m.print(report, both.Status()))
	case errors.Is(err, quota.ErrUnknownCounts):
		cause, _, _ := strings.Cut(err.Error(), ". Sync again")
		err = fmt.Errorf("%s\nThose are left as they are, and the rest is copied. %s", cause, migrateChoices)
	default:
		err = fmt.Errorf("%w\nStopped after %s; it is safe to run again", err, text.Plural(report.Counters, "counter"))
	}
	// It closes after its stores, or it would wait again for one that failed.
	m.closers = slices.Insert(m.closers, 0, both.Close)
	return err
}

// A borrowed store stays open when its Switch closes.
type borrowed struct{ quota.ShareStore }

func (borrowed) Close() error { return nil }

func (b borrowed) Unwrap() quota.Store { return b.ShareStore }

type borrowedWithoutShares struct{ quota.ProgressStore }

func (borrowedWithoutShares) Close() error { return nil }

// source refuses to merge a second source unasked. One that cannot be written
// can take no identity, and is copied as a store without shares is.
func (m *migration) source(ctx context.Context, from, to *storeurl.Backend) (quota.Store, error) {
	source := borrowed{from.Records()}
	brief, cancel := context.WithTimeout(ctx, settingsTimeout)
	defer cancel()
	ours, readOnly := share.Identify(brief, source)
	if readOnly == nil {
		readOnly = source.PutRecord(brief, "probe", "", true) // an identity may be from before it was
	}
	theirs, err := to.Records().Records(ctx)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s: %w", to.URL, err)
	case m.resolution() == quota.Refuse && share.IsNewSource(ours, theirs):
		return nil, fmt.Errorf("%s has the counts of another source already. Nothing was changed. %s", to.URL, migrateChoices)
	case readOnly == nil:
		return source, nil
	case m.add || m.adopt || m.finish || share.Records(theirs).Migrating() && m.resolution() == quota.Refuse:
		return nil, fmt.Errorf("%s cannot be given an identity, which its counts need to be told from others: %w", from.URL, readOnly)
	}
	m.log.Warn("the source cannot be written, so the target will not remember that the counts are its", "error", readOnly)
	store, _ := quota.As[quota.ProgressStore](source) // as every store of a URL is
	return borrowedWithoutShares{store}, nil
}

func (m *migration) sync(ctx context.Context, both *quota.Switch) (quota.SyncReport, error) {
	var watcher sync.WaitGroup
	watching, stop := context.WithCancel(ctx)
	defer watcher.Wait()
	defer stop()
	watcher.Go(func() {
		for pace.Sleep(watching, progressEvery) {
			r := both.Status().Sync
			m.progressf("Copied %s and %s of %s", text.Plural(r.IDs, "event id"), text.Count(r.Copied), text.Plural(r.Counters, "counter"))
		}
	})
	return both.SyncWith(ctx, m.resolution())
}

func (m *migration) print(r quota.SyncReport, status quota.SwitchStatus) error {
	if m.json {
		if err := m.printJSON(r); err != nil {
			return err
		}
	} else {
		fmt.Fprintf(m.stdout, "Copied %s and %s.\n", text.Plural(r.Copied, "counter"), text.Plural(r.IDs, "event id"))
		extra, same := "Only in the target, and left alone (--prune sets them to zero)", "Equal already"
		if m.prune {
			extra = "Only in the target, and set to zero"
		}
		if r.Shared > 0 {
			same = "Copied already"
		}
		m.printCount(same, r.Counters-r.Copied-r.Damaged)
		m.printCount(extra, r.Extra)
		m.printCount("Holding counts from elsewhere too", r.Shared)
		m.printCount("Taken for an earlier copy, and not added again", r.Adopted)
		m.printCount("Damaged in the source, and not copied", r.Damaged)
		m.printCount(fmt.Sprintf("Maybe wrong, so reconcile from %s to %s", status.UnsureFrom, status.UnsureTo), r.Unsure)
	}
	if r.Damaged+r.Unsure > 0 {
		return errFound
	}
	return nil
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

func (a *app) printCount(label string, counters int) {
	if counters > 0 {
		fmt.Fprintf(a.stdout, "%s: %s.\n", label, text.Plural(counters, "counter"))
	}
}
