package offline

import (
	"context"
	"errors"
	"slices"

	"github.com/quota/quota"
)

// Unwrap returns the store behind s. See [quota.As].
func (s *Store) Unwrap() quota.Store { return s.remote }

// maintain runs a call that copies or corrects counters, which only Redis can
// answer, and only when it has every write. A counter that was corrected to its
// true value would be wrong again once a pending write was added to it.
func (s *Store) maintain(ctx context.Context, call func() error) error {
	if err := s.calls.Enter(ctx); err != nil {
		return err
	}
	defer s.calls.Leave()
	if err := s.checkSettled(); err != nil {
		return err
	}
	return call()
}

// Scan implements [quota.Store]. It returns [ErrPending] while writes wait.
func (s *Store) Scan(ctx context.Context, from, to quota.Day, visit func([]quota.Counter) error) error {
	return s.maintain(ctx, func() error { return s.remote.Scan(ctx, from, to, visit) })
}

// ScanIDs implements [quota.Store]. It returns [ErrPending] while writes wait.
func (s *Store) ScanIDs(ctx context.Context, visit func([]quota.SeenID) error) error {
	return s.maintain(ctx, func() error { return s.remote.ScanIDs(ctx, visit) })
}

// ScanHolders implements [quota.HoldStore]. It returns [ErrPending] while writes wait.
func (s *Store) ScanHolders(ctx context.Context, visit func(users []string) error) error {
	return s.maintain(ctx, func() error { return s.remoteHolds.ScanHolders(ctx, visit) })
}

// Lookup implements [quota.Store]. It returns [ErrPending] while writes wait.
func (s *Store) Lookup(ctx context.Context, keys []quota.Key) (counters []quota.Counter, err error) {
	err = s.maintain(ctx, func() error {
		counters, err = s.remote.Lookup(ctx, keys)
		return err
	})
	return counters, err
}

// Shares is [quota.ShareStore.Shares] of the store behind s, for a [quota.Switch].
// It returns [ErrPending] while writes wait.
func (s *Store) Shares(ctx context.Context, keys []quota.Key) (counters []quota.SharedCounter, err error) {
	remote, ok := quota.As[quota.ShareStore](s.remote)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	err = s.maintain(ctx, func() error {
		counters, err = remote.Shares(ctx, keys)
		return err
	})
	return counters, err
}

// Correct implements [quota.Store]. It returns [ErrPending] while writes wait.
func (s *Store) Correct(ctx context.Context, corrections []quota.Correction) (errs []error) {
	if err := s.maintain(ctx, func() error { errs = s.remote.Correct(ctx, corrections); return nil }); err != nil {
		return slices.Repeat([]error{err}, len(corrections))
	}
	return errs
}

// Put implements [quota.Store]. It returns [ErrPending] while writes wait.
func (s *Store) Put(ctx context.Context, counters []quota.Counter) error {
	return s.maintain(ctx, func() error { return s.remote.Put(ctx, counters) })
}

// PutIDs implements [quota.Store]. It returns [ErrPending] while writes wait.
func (s *Store) PutIDs(ctx context.Context, ids []quota.SeenID) error {
	return s.maintain(ctx, func() error { return s.remote.PutIDs(ctx, ids) })
}
