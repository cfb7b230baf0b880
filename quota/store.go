package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"runtime/debug"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/leveldbstore"
)

const defaultStore = "leveldb:quota-data"

// An access says whether opening a store may create it.
type access int

const (
	// mustExist keeps a mistyped folder from reading as zeros.
	mustExist access = iota
	mayCreate
)

// A connection is the store that --store and --mirror name.
type connection struct {
	client *quota.Client
	store  quota.Store
	// backend is --store alone, with the parts that only Redis or LevelDB has.
	backend *storeurl.Backend
}

// connect opens the command's store. It is closed when the command ends.
func (a *app) connect(ctx context.Context, how access) (*connection, error) {
	url, err := a.parseStore()
	if err != nil {
		return nil, err
	}
	mirror, err := a.parseMirror(url)
	if err != nil {
		return nil, err
	}
	backend, err := a.open(ctx, url, how)
	if err != nil {
		return nil, err
	}
	c := &connection{store: backend.Store, backend: backend}
	if mirror == nil {
		a.warnIfLeadHasLeft(ctx, backend)
		a.answerOthers(backend, c.store, nil)
	} else if err := a.addMirror(ctx, c, mirror); err != nil {
		return nil, err
	}
	c.client, err = quota.New(c.store, a.clientOptions())
	return c, err
}

// clientOptions are those of every client that the command makes, once it has opened its store.
func (a *app) clientOptions() *quota.Options {
	return &quota.Options{
		Location: a.zone, KeepTotals: a.settings.Totals, UploadsOnly: a.settings.UploadsOnly,
		Now: a.now, Logger: a.log, Observer: a.observer,
	}
}

// addMirror makes c's store a Switch, unless a process that holds either store has one.
func (a *app) addMirror(ctx context.Context, c *connection, url *storeurl.URL) error {
	first := c.backend
	if err := a.resumeMode(ctx, first); err != nil {
		return err
	}
	a.catchesUp = a.mayCatchUp(first.URL, url)
	second, err := a.openMirror(ctx, url)
	if err != nil {
		return err
	}
	if first.Held != nil || second.Held != nil {
		c.store, err = first.HeldWith(second)
		return err
	}
	if c.store, err = a.startMirror(ctx, first.Records(), second); err != nil {
		return err
	}
	a.answerOthers(first, c.store, second.URL)
	a.answerOthers(second, c.store, first.URL)
	return nil
}

// parseStore reads the URL that --store or its defaults give.
func (a *app) parseStore() (*storeurl.URL, error) {
	if fromEnv := a.getenv("QUOTA_STORE"); a.storeURL == "" && fromEnv != "" {
		return parseURL("QUOTA_STORE", fromEnv)
	}
	return parseURL("--store", cmp.Or(a.storeURL, defaultStore))
}

func parseURL(source, raw string) (*storeurl.URL, error) {
	url, err := storeurl.Parse(raw)
	if err != nil {
		return nil, usagef("%s: %w", source, err)
	}
	return url, nil
}

// open opens one store until the command ends, and checks that it answers.
func (a *app) open(ctx context.Context, url *storeurl.URL, how access) (*storeurl.Backend, error) {
	backend, err := a.openUnchecked(ctx, url, how)
	if err != nil {
		return nil, err
	}
	if err := backend.Ping(ctx); err != nil {
		return nil, err
	}
	if err := backend.CheckFormat(ctx); err != nil {
		return nil, err
	}
	return a.useSettings(ctx, backend, how)
}

func (a *app) openUnchecked(ctx context.Context, url *storeurl.URL, how access) (*storeurl.Backend, error) {
	opts := storeurl.Options{MustExist: how == mustExist, Now: a.now, Logger: a.log, Observer: a.observer}
	backend, err := a.reach(ctx, url, opts, a.worksThroughHolder(how))
	switch {
	case errors.Is(err, leveldbstore.ErrLocked):
		return nil, a.explainLock(err, how)
	case errors.Is(err, fs.ErrNotExist) && !url.IsRedis() && how == mustExist:
		return nil, fmt.Errorf("%w\nCheck the store's URL, or count something first with quota add or quota ingest", err)
	case errors.Is(err, quota.ErrInvalid):
		return nil, usagef("%s: %w", url, err)
	case err != nil:
		return nil, err
	}
	a.closers = append(a.closers, backend.Close)
	return backend, nil
}

// limitMemory sets a soft limit for bulk writes. Without one, the collector lets the
// heap grow to twice their buffers and LevelDB's caches. With one, it can run less often.
func (a *app) limitMemory() (restore func()) {
	const limit = 192 << 20
	if a.getenv("GOMEMLIMIT")+a.getenv("GOGC") != "" {
		return func() {}
	}
	bytes, percent := debug.SetMemoryLimit(limit), debug.SetGCPercent(400)
	return func() {
		debug.SetGCPercent(percent)
		debug.SetMemoryLimit(bytes)
	}
}
