package quota

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// A consumer's records move between the stores of a Switch only when the counts have:
// after a sync, with the lead, and to a follower that is in step.

var _ ProgressStore = (*Switch)(nil)

// progressLeader returns the leading store and its number.
func (s *Switch) progressLeader() (ProgressStore, int, error) {
	lead := s.pair.Mode().Lead
	if lead != int(s.progressLead.Load()) {
		// Without its records, the new leader would seem to have lost the counts.
		return nil, 0, fmt.Errorf("%w: the lead is changing", ErrUnavailable)
	}
	leader, ok := As[ProgressStore](s.stores[lead])
	if !ok {
		return nil, 0, errors.ErrUnsupported
	}
	return leader, lead, nil
}

// Progress implements [ProgressStore], if the leading store does. A change of the
// lead begins an epoch.
func (s *Switch) Progress(ctx context.Context) (Progress, error) {
	leader, lead, err := s.progressLeader()
	if err != nil {
		return Progress{}, err
	}
	p, err := leader.Progress(ctx)
	p.Epoch = p.Epoch<<1 | int64(lead)
	return p, err
}

// PutProgress implements [ProgressStore]. A follower that is in step gets the records
// too, once it has the writes that were made before.
func (s *Switch) PutProgress(ctx context.Context, p Progress) error {
	leader, lead, err := s.progressLeader()
	if err != nil {
		return err
	}
	if p.Epoch&1 != int64(lead) {
		return fmt.Errorf("%w: the lead has changed", ErrConflict)
	}
	if err := leader.PutProgress(ctx, Progress{p.Records, p.Epoch >> 1}); err != nil {
		return err
	}
	if s.followsInStep() && s.Flush(ctx) == nil && s.followsInStep() {
		_ = copyProgress(ctx, p.Records, s.stores[1-lead]) // A follower fails no caller, and its records only lag.
	}
	return nil
}

func (s *Switch) followsInStep() bool {
	status := s.pair.Status()
	return status.Mode.Mirrors && !status.Unsynced && status.FollowerError == ""
}

// withProgress runs a sync, and then gives the follower the records that the leader
// had before it.
func (s *Switch) withProgress(ctx context.Context, sync func() error) error {
	lead := s.pair.Mode().Lead
	records, unread := recordsOf(ctx, s.stores[lead])
	if err := sync(); err != nil {
		return err
	}
	if unread != nil {
		return fmt.Errorf("reading the consumers' positions: %w", unread)
	}
	if err := copyProgress(ctx, records, s.stores[1-lead]); err != nil {
		return fmt.Errorf("copying the consumers' positions: %w", err)
	}
	return nil
}

// handOverProgress follows a change of mode. After a forced one the new leader may lack
// counts, so it keeps the older records that it has.
func (s *Switch) handOverProgress(ctx context.Context, forced bool) {
	lead := s.pair.Mode().Lead
	defer s.progressLead.Store(int32(lead))
	if forced || lead == int(s.progressLead.Load()) {
		return
	}
	records, err := recordsOf(ctx, s.stores[1-lead])
	if err == nil {
		err = copyProgress(ctx, records, s.stores[lead])
	}
	if err != nil {
		s.logger.Warn("quota: the consumers' positions did not move with the lead, so they will read messages again", "error", err)
	}
}

// recordsOf returns none for a store that keeps none.
func recordsOf(ctx context.Context, store Store) ([]ProgressRecord, error) {
	from, ok := As[ProgressStore](store)
	if !ok {
		return nil, nil
	}
	p, err := from.Progress(ctx)
	if errors.Is(err, errors.ErrUnsupported) {
		return nil, nil
	}
	return p.Records, err
}

// copyProgress gives a store those of the records that are newer than its own.
func copyProgress(ctx context.Context, records []ProgressRecord, store Store) error {
	to, ok := As[ProgressStore](store)
	if !ok || len(records) == 0 {
		return nil
	}
	own, err := to.Progress(ctx)
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	if err != nil {
		return err
	}
	versions := map[string]int64{}
	for _, r := range own.Records {
		versions[r.Name] = r.Version
	}
	newer := slices.DeleteFunc(slices.Clone(records), func(r ProgressRecord) bool { return r.Partial || r.Version <= versions[r.Name] })
	return to.PutProgress(ctx, Progress{newer, own.Epoch})
}
