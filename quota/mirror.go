package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
)

// mirrorTimeout is short, because a command waits for its mirror before it ends.
const mirrorTimeout = 2 * time.Second

const adminTokenVariable = "QUOTA_ADMIN_TOKEN"

type modeValue struct{ *quota.Mode }

func (v modeValue) Type() string          { return "MODE" }
func (v modeValue) Set(name string) error { return v.UnmarshalText([]byte(name)) }

// switchFlags adds --mirror and --mode to a command that runs as a service.
func (a *app) switchFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&a.mirrorURL, "mirror", "", "also write to the store at `URL`, which catches up by itself")
	cmd.Flags().Var(modeValue{&a.mode}, "mode",
		"the `MODE` to start in, where --store is leveldb and --mirror is redis: leveldb-only, both, both-redis-first or redis-only")
}

// checkSwitch checks the flags of switchFlags, and returns the token with which an
// operator changes the mode, if there is one.
func (a *app) checkSwitch(cmd *cobra.Command) (adminToken string, err error) {
	hasMode := cmd.Flag("mode").Changed
	if a.mirrorURL == "" {
		if hasMode {
			return "", usagef("--mode needs a second store, in --mirror")
		}
		return "", nil
	}
	if adminToken, err = a.readToken(adminTokenVariable); err != nil {
		return "", err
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
	if first.IsRedis() && !second.IsRedis() && (hasMode || adminToken != "") {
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
	opts := quota.SwitchOptions{Logger: a.log, Observer: a.observer}
	remedy := "The next start copies them."
	if !a.isService {
		opts.Timeout = mirrorTimeout
		opts.SyncRate = -1
		opts.CompareEvery = -1
		remedy = "When it is back, copy them with quota migrate, and --add if it has other sources."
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
		if left := both.Status(); left.Queued+left.Unmended > 0 || left.Overflowed || left.Refused > 0 && !a.isService {
			fmt.Fprintf(a.stderr, "%s has missed writes. %s\n", follower, remedy)
		}
		return err
	})
	return both, nil
}

// openMirror needs the store to answer only if it is to lead.
func (a *app) openMirror(ctx context.Context, url *storeurl.URL) (*storeurl.Backend, error) {
	if a.mode == quota.BothRedisFirst || a.mode == quota.RedisOnly {
		return a.open(ctx, url, mayCreate)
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
