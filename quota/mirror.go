package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/text"
)

// mirrorTimeout is short, because a command waits for its mirror before it ends.
const mirrorTimeout = 2 * time.Second

const adminTokenVariable = "QUOTA_ADMIN_TOKEN"

// switching is how a command runs the Switch between --store and --mirror.
type switching struct {
	mode               quota.Mode // to start in
	hasMode, forceMode bool       // --mode and --force-mode were given
	// modeIsKept says that mode comes from the record, and not from the flag.
	modeIsKept bool
	// keepMode writes that record, and is nil if the store takes none.
	keepMode  func(context.Context, quota.Mode) error
	catchesUp bool
}

type modeValue struct{ *quota.Mode }

func (v modeValue) Type() string          { return "MODE" }
func (v modeValue) Set(name string) error { return v.UnmarshalText([]byte(name)) }

// switchFlags adds --mirror and --mode to a command that runs as a service.
func (a *app) switchFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&a.mirrorURL, "mirror", "", "also write to the store at `URL`, which catches up by itself")
	cmd.Flags().Var(modeValue{&a.mode}, "mode",
		"the `MODE` to start in, where --store is leveldb and --mirror is redis: leveldb-only, both, both-redis-first or redis-only")
	cmd.Flags().BoolVar(&a.forceMode, "force-mode", false, "start in --mode even if another was set while the last run served /quota/")
}

// checkSwitch checks the flags of switchFlags. For a command that listens, it returns the
// token with which an operator changes the mode, if there is one.
func (a *app) checkSwitch(cmd *cobra.Command, listens bool) (adminToken string, err error) {
	a.hasMode = cmd.Flag("mode").Changed
	switch {
	case a.forceMode && !a.hasMode:
		return "", usagef("--force-mode needs --mode")
	case a.hasMode && a.mirrorURL == "":
		return "", usagef("--mode needs a second store, in --mirror")
	case a.mirrorURL == "":
		return "", nil
	}
	if listens {
		if adminToken, err = a.readToken(adminTokenVariable); err != nil {
			return "", err
		}
	}
	first, err := a.parseStore()
	if err != nil {
		return "", err
	}
	second, err := a.parseMirror(first)
	if err != nil {
		return "", err
	}
	// The mode redis-only would then count in LevelDB alone.
	if first.IsRedis() && !second.IsRedis() && (a.hasMode || adminToken != "") {
		return "", usagef("the modes take --store for LevelDB and --mirror for Redis; swap the two, and give --mode %s for Redis to lead", quota.BothRedisFirst)
	}
	return adminToken, nil
}

// parseMirror returns nil without --mirror.
func (a *app) parseMirror(leader *storeurl.URL) (*storeurl.URL, error) {
	if a.mirrorURL == "" {
		return nil, nil
	}
	mirror, err := parseURL("--mirror", a.mirrorURL)
	if err == nil && mirror.SameStore(leader) {
		return nil, usagef("--mirror names the store itself, which would count everything twice")
	}
	return mirror, err
}

// startMirror returns a Switch from first to second. A follower that is down
// does not fail the command: its caller would try again, and count twice in the leader.
func (a *app) startMirror(ctx context.Context, first quota.ShareStore, second *storeurl.Backend) (*quota.Switch, error) {
	opts := quota.SwitchOptions{Logger: a.log, Observer: a.observer, CompareWrites: a.isService}
	if !a.isService {
		opts.Timeout = mirrorTimeout
		opts.SyncRate = -1
		opts.CompareEvery = -1
	}
	remedy := "When it is back, copy them with quota migrate, and --add if it has other sources."
	if a.catchesUp {
		remedy = "The next start copies them."
	}
	both, err := quota.NewSwitch(borrowed{first}, borrowed{second.Records()}, a.mode, &opts)
	if err != nil {
		return nil, err
	}
	a.closers = append(a.closers, func() error {
		follower := "The mirror " + second.URL.String()
		if both.Mode() == quota.BothRedisFirst {
			follower = "The following store"
		}
		a.progressf("%s is catching up", follower)
		_ = both.Flush(ctx) // Close tries again, and logs what is left
		err := both.Close()
		if left := both.Status(); left.Queued+left.Unmended > 0 || left.Overflowed || left.Refused > 0 && !a.catchesUp {
			fmt.Fprintf(a.stderr, "%s has missed writes. %s\n", follower, remedy)
		}
		return err
	})
	return both, nil
}

// openMirror needs the store to answer only if it is to lead.
func (a *app) openMirror(ctx context.Context, url *storeurl.URL) (*storeurl.Backend, error) {
	if a.mode == quota.BothRedisFirst || a.mode == quota.RedisOnly {
		backend, err := a.open(ctx, url, mayCreate)
		return backend, a.explainKeptMode(err)
	}
	backend, err := a.openUnchecked(ctx, url, mayCreate)
	if err != nil {
		return nil, err
	}
	if err := backend.CheckFormat(ctx); err != nil {
		return nil, err
	}
	return a.useSettings(ctx, backend, mayCreate)
}

// mayCatchUp reports whether the command syncs its follower by itself. Processes that
// share both stores also share one share, so a sync in one would copy the writes that
// another is about to mirror, and they would count twice.
func (a *app) mayCatchUp(first, second *storeurl.URL) bool {
	if !a.holdsForLong() {
		return false
	}
	if first.IsRedis() && second.IsRedis() {
		a.log.Info("quota: other processes may share both stores, so the mirror is not synced by itself")
		return false
	}
	return true
}

// catchUpNow is for a run that has come to the end of its input. A failure is only a
// warning, as the run has counted.
func (a *app) catchUpNow(ctx context.Context, store quota.Store) {
	both, ok := quota.As[*quota.Switch](store)
	if !ok || !a.catchesUp {
		return
	}
	// A sync from a stale leader could copy a loss. The Switch has warned of that.
	if status := both.Status(); !status.Unsynced || status.Stale != "" {
		return
	}
	a.progressf("The following store is catching up")
	switch report, err := both.Sync(ctx); {
	case errors.Is(err, quota.ErrUnknownCounts):
		fmt.Fprintf(a.stderr, "Warning: the following store has not caught up in %s, whose counts are of unknown origin. "+
			"Say what they are with quota migrate and --adopt, --add or --overwrite.\n", text.Plural(report.Refused, "counter"))
	case err != nil:
		a.log.Warn("quota: the following store has not caught up; the next run tries again", "error", err)
	case report.Copied > 0:
		a.log.Info("quota: the following store has caught up", "counters", report.Counters, "copied", report.Copied)
	}
}
