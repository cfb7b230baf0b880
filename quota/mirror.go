package main

import (
	"context"
	"fmt"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
)

// mirrorTimeout is short, because a command waits for its mirror before it ends.
const mirrorTimeout = 2 * time.Second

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

// startMirror returns a store that answers from leader, and has the one at url
// follow. A follower that is down does not fail the command: its caller would
// try again, and count twice in the leader.
func (a *app) startMirror(ctx context.Context, leader quota.ShareStore, url *storeurl.URL) (*quota.Switch, error) {
	follower, err := a.openUnchecked(url, mayCreate)
	if err != nil {
		return nil, err
	}
	if err := follower.CheckFormat(ctx); err != nil {
		return nil, err
	}
	if follower, err = a.useSettings(ctx, follower, mayCreate); err != nil {
		return nil, err
	}
	both, err := quota.NewSwitch(borrowed{leader}, borrowed{follower.Records()}, quota.Both, &quota.SwitchOptions{
		Timeout: mirrorTimeout, SyncRate: -1, CompareEvery: -1, Logger: a.log,
	})
	if err != nil {
		return nil, err
	}
	a.closers = append(a.closers, func() error {
		a.progressf("Waiting for %s to catch up", url)
		_ = both.Flush(ctx) // Close tries again, and logs what is left
		err := both.Close()
		if left := both.Status(); left.Queued+left.Unmended > 0 || left.Overflowed || left.Refused > 0 {
			fmt.Fprintf(a.stderr, "The mirror %s has missed writes. When it is back, copy them with quota migrate, and --add if it has other sources.\n", url)
		}
		return err
	})
	return both, nil
}
