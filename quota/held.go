package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/holder"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/settings"
	"github.com/quota/quota/leveldbstore"
)

// lockPatience outlasts a brief command, and the moment between a holder's taking the
// lock and its listening.
const lockPatience = 2 * time.Second

// holdsForLong reports whether the command answers others for its LevelDB.
func (a *app) holdsForLong() bool { return a.command == "ingest" || a.command == "serve" }

// worksThroughHolder reports whether the command only reads or corrects, which a
// [holder.Store] can do.
func (a *app) worksThroughHolder(how access) bool {
	readers := []string{"get", "range", "export", "top", "limits", "status", "diff", "settings", "serve", "ingest"}
	return a.command == "reconcile" || how == mustExist && slices.Contains(readers, a.command)
}

// view is the folder itself for a command that names two stores. If the other one led,
// the command would otherwise read that twice.
func (a *app) view() holder.View {
	if a.command == "diff" || a.mirrorURL != "" {
		return holder.FolderAlone
	}
	return holder.Leader
}

// reach opens a store. If it is a LevelDB that is locked, reach goes through its holder
// where that is allowed, or else waits a little for the lock.
func (a *app) reach(ctx context.Context, url *storeurl.URL, opts storeurl.Options, throughHolder bool) (*storeurl.Backend, error) {
	opts.JoinReaders = throughHolder
	for {
		backend, err := url.Open(opts)
		if !errors.Is(err, leveldbstore.ErrLocked) {
			return backend, err
		}
		if throughHolder {
			if backend, err := url.OpenHeld(ctx, a.view()); !errors.Is(err, holder.ErrNoAnswer) {
				return backend, err
			}
		}
		if a.lockDeadline.IsZero() {
			a.lockDeadline = time.Now().Add(lockPatience)
		}
		if time.Now().After(a.lockDeadline) {
			return nil, err
		}
		if !pace.Sleep(ctx, 20*time.Millisecond) {
			return nil, ctx.Err()
		}
	}
}

// explainLock adds the remedy to [leveldbstore.ErrLocked].
func (a *app) explainLock(err error, how access) error {
	if a.worksThroughHolder(how) {
		return fmt.Errorf("%w\nIt does not answer other commands, as quota ingest and quota serve of this release do "+
			"while they run. Try again when it has ended, or stop it", err)
	}
	return fmt.Errorf("%w\nLevelDB admits one process at a time, and this command cannot work through another. Stop that process first", err)
}

// joinHolder is useSettings for a store that another process holds. That has chosen the
// TTL, and has recorded what there was to record.
func (a *app) joinHolder(ctx context.Context, backend *storeurl.Backend, how access) error {
	stored, err := settings.Read(ctx, backend.Records())
	if err == nil {
		err = cmp.Or(settings.Settings{Zone: a.settings.Zone}.Compare(stored), a.followCounting(stored.Counting, how))
	}
	if err != nil {
		return fmt.Errorf("%s: %w", backend.URL, err)
	}
	if its := backend.Held.Holder; !its.FolderLeads && a.view() == holder.Leader {
		a.log.Warn("quota: the process that holds the folder answers from its other store, which leads", "folder", backend.URL, "leader", its.Other)
	}
	return nil
}

// answerOthers lets other commands reach backend until this one ends, if it is a LevelDB.
// store is backend's own, or a Switch between that and other. Counting matters more than
// they do, so a failure is only logged.
func (a *app) answerOthers(backend *storeurl.Backend, store quota.Store, other *storeurl.URL) {
	// A folder that is open for reading has a shared lock, so others open it themselves.
	if !a.holdsForLong() || backend.LevelDB == nil || backend.Unwritable != nil {
		return
	}
	server, err := backend.Serve(store, other, a.log)
	if err != nil {
		a.log.Warn("quota: other commands cannot use the folder while this one runs", "folder", backend.URL, "error", err)
		return
	}
	a.closers = append(a.closers, server.Close)
}
