package holder

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/driver"
)

// flushTimeout is short, as the holder goes on trying after the command has ended.
const flushTimeout = 5 * time.Second

// A View says which counters a [Store] reads, if the holder has two stores.
type View uint8

const (
	// Leader is the store that the holder itself answers from.
	Leader View = iota
	// FolderAlone is the folder, whatever its role. The mirror is not told of corrections
	// to it, so whoever makes one must correct the other store too, as with a [Pair].
	FolderAlone
)

// A Store reads and corrects counters through the holder of a folder. It counts
// nothing, and copies nothing: those methods fail with [errors.ErrUnsupported].
type Store struct {
	// Holder is as it was at [Dial].
	Holder Description

	dir         string
	view        View
	frozenAfter time.Duration
	corrected   atomic.Bool
}

var (
	_ quota.ShareStore    = (*Store)(nil)
	_ quota.ProgressStore = (*Store)(nil)
	_ quota.TotalStore    = (*Store)(nil)
)

// Dial asks the holder of dir to describe itself.
func Dial(ctx context.Context, dir string, view View) (*Store, error) {
	s := &Store{dir: dir, view: view, frozenAfter: frozenAfter}
	r, err := s.call(ctx, request{Method: methodDescribe})
	if err != nil {
		return nil, err
	}
	s.Holder = r.Description
	return s, nil
}

// A Pair is the holder's Switch for package reconcile, which compares and corrects each
// store of a Switch by itself. Its other methods are those of the leader.
type Pair struct {
	*Store
	stores []quota.Store
}

// Pair takes the holder's two stores, each as this process has opened it.
func (s *Store) Pair(first, second quota.Store) Pair {
	leader := &Store{Holder: s.Holder, dir: s.dir, view: Leader, frozenAfter: s.frozenAfter}
	return Pair{leader, []quota.Store{first, second}}
}

// Stores returns both in every mode, so that a report can be undone in another.
func (p Pair) Stores() []quota.Store { return p.stores }

// Flush is [quota.Switch.Flush].
func (p Pair) Flush(ctx context.Context) error {
	_, err := p.call(ctx, request{Method: methodFlush})
	return err
}

// TTL returns the holder's, which the counters that a correction creates get too.
func (s *Store) TTL() time.Duration { return s.Holder.TTL }

// Close gives the holder's mirror a moment to take the corrections, so that whoever
// reads it next finds them. A follower that is down fails no caller.
func (s *Store) Close() error {
	if s.corrected.Swap(false) {
		ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
		defer cancel()
		_, _ = s.call(ctx, request{Method: methodFlush})
	}
	return nil
}

// Records returns those of the folder, in either view.
func (s *Store) Records(ctx context.Context) (map[string]string, error) {
	r, err := s.call(ctx, request{Method: methodRecords})
	return r.Records, err
}

// Range implements [quota.Store].
func (s *Store) Range(ctx context.Context, user string, from, to quota.Day) ([]quota.Usage, error) {
	r, err := s.call(ctx, request{Method: methodRange, User: user, From: day{from}, To: day{to}})
	return r.Days, err
}

// Standing implements [quota.Store].
func (s *Store) Standing(ctx context.Context, w quota.Window) (quota.Standing, error) {
	r, err := s.call(ctx, request{Method: methodStanding, User: w.User, From: day{w.From}, To: day{w.To}, Now: w.Now.UTC()})
	return quota.Standing{Days: r.Days, Holds: driver.Map(r.Holds, hold.unpack)}, err
}

// Scan implements [quota.Store]. The holder reads ahead only until the socket is full.
func (s *Store) Scan(ctx context.Context, from, to quota.Day, visit func([]quota.Counter) error) error {
	_, err := s.stream(ctx, request{Method: methodScan, From: day{from}, To: day{to}}, func(r reply) error {
		if len(r.Counters) == 0 {
			return nil
		}
		return visit(driver.Map(r.Counters, counter.unpack))
	})
	return err
}

// Lookup implements [quota.Store].
func (s *Store) Lookup(ctx context.Context, keys []quota.Key) ([]quota.Counter, error) {
	r, err := s.call(ctx, request{Method: methodLookup, Keys: driver.Map(keys, packKey)})
	return driver.Map(r.Counters, counter.unpack), err
}

// Correct implements [quota.Store].
func (s *Store) Correct(ctx context.Context, corrections []quota.Correction) []error {
	r, err := s.call(ctx, request{Method: methodCorrect, Corrections: driver.Map(corrections, packCorrection), FolderLed: s.Holder.FolderLeads})
	if err != nil {
		return slices.Repeat([]error{err}, len(corrections))
	}
	s.corrected.Store(s.view == Leader)
	return driver.Map(r.Outcomes, failure.unpack)
}

// Progress implements [quota.ProgressStore].
func (s *Store) Progress(ctx context.Context) (quota.Progress, error) {
	r, err := s.call(ctx, request{Method: methodProgress})
	return r.Progress, err
}

// PutProgress implements [quota.ProgressStore].
func (s *Store) PutProgress(ctx context.Context, p quota.Progress) error {
	_, err := s.call(ctx, request{Method: methodPutProgress, Progress: p})
	return err
}

// CorrectedWithin implements [quota.ProgressStore].
func (s *Store) CorrectedWithin(ctx context.Context, keys []quota.Key, age time.Duration) ([]bool, error) {
	r, err := s.call(ctx, request{Method: methodCorrectedWithin, Keys: driver.Map(keys, packKey), Age: age})
	return r.Corrected, err
}

// KeepsTotals implements [quota.TotalStore]: totals are read and corrected like days.
func (*Store) KeepsTotals() bool { return true }

var errHoldersAlone = fmt.Errorf("%w: only the process that holds the folder can do this", errors.ErrUnsupported)

// Add is not supported.
func (*Store) Add(context.Context, quota.Write) quota.Result {
	return quota.Result{Err: errHoldersAlone}
}

// Apply is not supported.
func (*Store) Apply(_ context.Context, writes []quota.Write) []quota.Result {
	return slices.Repeat([]quota.Result{{Err: errHoldersAlone}}, len(writes))
}

// AddWithTotal is not supported.
func (*Store) AddWithTotal(context.Context, quota.TotalWrite) quota.TotalResult {
	return quota.TotalResult{Result: quota.Result{Err: errHoldersAlone}}
}

// ApplyWithTotals is not supported.
func (s *Store) ApplyWithTotals(ctx context.Context, writes []quota.TotalWrite) []quota.TotalResult {
	return driver.Map(writes, func(w quota.TotalWrite) quota.TotalResult { return s.AddWithTotal(ctx, w) })
}

// Reserve is not supported.
func (*Store) Reserve(context.Context, quota.Window, quota.Hold, func(quota.Standing) bool) error {
	return errHoldersAlone
}

// Release is not supported.
func (*Store) Release(context.Context, string, string) error { return errHoldersAlone }

// Put is not supported.
func (*Store) Put(context.Context, []quota.Counter) error { return errHoldersAlone }

// ScanIDs is not supported.
func (*Store) ScanIDs(context.Context, func([]quota.SeenID) error) error { return errHoldersAlone }

// PutIDs is not supported.
func (*Store) PutIDs(context.Context, []quota.SeenID) error { return errHoldersAlone }

// PutRecord is not supported.
func (*Store) PutRecord(context.Context, string, string, bool) error { return errHoldersAlone }

// Shares is not supported.
func (*Store) Shares(context.Context, []quota.Key) ([]quota.SharedCounter, error) {
	return nil, errHoldersAlone
}

// PutShares is not supported.
func (*Store) PutShares(context.Context, []quota.Share) error { return errHoldersAlone }

// AddShares is not supported.
func (*Store) AddShares(_ context.Context, changes []quota.ShareChange) []quota.Result {
	return slices.Repeat([]quota.Result{{Err: errHoldersAlone}}, len(changes))
}
