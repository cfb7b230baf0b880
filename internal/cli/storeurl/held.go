package storeurl

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/holder"
)

// OpenHeld reaches a LevelDB through the process that holds it.
func (u *URL) OpenHeld(ctx context.Context, view holder.View) (*Backend, error) {
	store, err := holder.Dial(ctx, u.dir, view)
	if err != nil {
		return nil, err
	}
	return &Backend{URL: u, Store: store, Held: store}, nil
}

// Serve lets other processes reach b, a LevelDB, by [URL.OpenHeld]. store is b's own, or a
// Switch between that and other.
func (b *Backend) Serve(store quota.Store, other *URL, logger *slog.Logger) (*holder.Server, error) {
	holding := holder.Holding{Dir: b.URL.dir, Folder: b.LevelDB, Store: store}
	if other != nil {
		holding.Other = other.fromAnywhere()
	}
	return holder.Serve(holding, logger)
}

// HeldWith stands in for a Switch from b to mirror, of which another process holds one or
// both. That process must have the Switch, as a second one would move the same share again.
func (b *Backend) HeldWith(mirror *Backend) (quota.Store, error) {
	held, other := b, mirror
	if held.Held == nil {
		held, other = mirror, b
	}
	if its, err := Parse(held.Held.Holder.Other); err != nil || !its.SameStore(other.URL) {
		return nil, fmt.Errorf("the process that holds %s does not mirror with %s\nLeave out --mirror, and run the command for each store", held.URL, other.URL)
	}
	return held.Held.Pair(b.Store, mirror.Store), nil
}

// fromAnywhere is String for a process with another working directory.
func (u *URL) fromAnywhere() string {
	if dir, err := filepath.Abs(u.dir); u.dir != "" && err == nil {
		return schemeLevelDB + ":" + dir
	}
	return u.String()
}
