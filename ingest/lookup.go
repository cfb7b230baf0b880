package ingest

import (
	"context"
	"errors"
	"fmt"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/compactid"
)

// An idFinder is the part of [quota.IDFinder] that ingest needs.
type idFinder interface {
	FindIDs(ctx context.Context, ids []quota.UserID) ([]quota.IDState, error)
}

// chooseFinder decides how to learn what earlier runs have counted.
//
// A store that finds ids gets compact ids and sums. Any other store gets an ordinary
// id for each event. The same data can be reached both ways, for example by the command
// and by a service that wraps its store. So if a store that cannot find ids has a
// compact one, a run of the first kind has been there, and this run must use its ids.
// A scan then stands in for the lookups.
func (in *Ingester) chooseFinder(ctx context.Context) error {
	if in.opts.DryRun || in.findsLive() {
		return nil
	}
	store := in.client.Store()
	finder, found := quota.As[quota.IDFinder](store)
	if found {
		// A store that passes lookups on may learn only from one that they are unsupported.
		_, err := finder.FindIDs(ctx, []quota.UserID{{User: markUser, ID: markUser}})
		if !errors.Is(err, errors.ErrUnsupported) {
			in.useFinder(finder)
			return nil
		}
	}
	switch compact, err := hasCompactID(ctx, store); {
	case err != nil:
		return fmt.Errorf("looking for the ids of earlier runs: %w", err)
	case !compact:
		return nil
	}
	scanned, err := scanIDs(ctx, store)
	if err != nil {
		return fmt.Errorf("reading the ids of earlier runs: %w", err)
	}
	in.useFinder(scanned)
	return nil
}

// chooseFinderPatiently waits for a store that has answered before, as files do.
func (in *Ingester) chooseFinderPatiently(ctx context.Context) error {
	if !in.answered.Load() {
		return in.chooseFinder(ctx)
	}
	return in.patiently(ctx, func() error { return in.chooseFinder(ctx) })
}

func (in *Ingester) useFinder(finder idFinder) {
	in.finder = finder
	in.decoder.compact = true
}

// findsLive reports whether lookups go to the store, and so see the latest writes.
func (in *Ingester) findsLive() bool {
	_, live := in.finder.(quota.IDFinder)
	return live
}

func hasCompactID(ctx context.Context, store quota.Store) (bool, error) {
	errFound := errors.New("found")
	err := store.ScanIDs(ctx, func(page []quota.SeenID) error {
		for _, seen := range page {
			if _, compact := compactid.Parse(seen.ID); compact {
				return errFound
			}
		}
		return nil
	})
	if errors.Is(err, errFound) {
		return true, nil
	}
	if errors.Is(err, errors.ErrUnsupported) {
		return false, nil
	}
	return false, err
}

// scannedIDs are the marks of files and the former ids of changes, as a scan found them.
type scannedIDs map[quota.UserID]quota.IDState

func scanIDs(ctx context.Context, store quota.Store) (scannedIDs, error) {
	scanned := scannedIDs{}
	err := store.ScanIDs(ctx, func(page []quota.SeenID) error {
		for _, seen := range page {
			if seen.User != markUser && !mayBeFormerID(seen.ID) {
				continue
			}
			state := quota.IDCounted
			if seen.Unsure {
				state = quota.IDUnsure
			}
			scanned[quota.UserID{User: seen.User, ID: seen.ID}] = state
		}
		return nil
	})
	return scanned, err
}

func (s scannedIDs) FindIDs(_ context.Context, ids []quota.UserID) ([]quota.IDState, error) {
	states := make([]quota.IDState, len(ids))
	for i, id := range ids {
		states[i] = s[id]
	}
	return states, nil
}
