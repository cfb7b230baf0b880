// Package leveldbstore keeps quota's counters in an embedded LevelDB, which one
// process at a time can open.
//
// Both counters and the event id change in one atomic write. An acknowledged
// write survives the death of the process, and with [Options.Sync] a loss of
// power too.
package leveldbstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/syndtr/goleveldb/leveldb"
	leveldberrors "github.com/syndtr/goleveldb/leveldb/errors"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/storage"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/gate"
	"github.com/quota/quota/internal/userlock"
)

// ErrLocked is returned by [Open] for a folder that is open already.
var ErrLocked = errors.New("a running process holds the folder")

// Options configure a [Store]. The zero value works.
type Options struct {
	// TTL is how long a counter lives from its creation. Default 30 days.
	TTL time.Duration
	// Sync waits for the disk before acknowledging a write.
	Sync bool
	// MustExist makes Open fail with [fs.ErrNotExist] rather than create a
	// database, so that a mistyped path does not read as zeros.
	MustExist bool
	// Salvage opens a database whose journal is damaged or missing, and gives up
	// the writes that cannot be read.
	Salvage bool
	// SweepEvery is the time between sweeps for expired data. Default an hour;
	// negative leaves it to [Store.Sweep].
	SweepEvery time.Duration
	// Now is the clock for expiry. Default [time.Now].
	Now func() time.Time
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// A Store is a [quota.Store] in a LevelDB folder. A context is checked when a
// call starts: a write that LevelDB is holding back cannot be interrupted.
type Store struct {
	dir   string
	opts  Options
	files storage.Storage
	db    *leveldb.DB
	write opt.WriteOptions

	stripes userlock.Table[stripe, *stripe]
	txns    sync.Pool

	calls       *gate.Gate
	stopSweeper context.CancelFunc
	closeFiles  func() error
}

var _ quota.Store = (*Store)(nil)

// Open opens the database in dir, or creates it. opts may be nil.
func Open(dir string, opts *Options) (*Store, error) {
	s := &Store{dir: dir, calls: gate.New()}
	if opts != nil {
		s.opts = *opts
	}
	if dir == "" || s.opts.TTL != 0 && s.opts.TTL < time.Millisecond {
		return nil, fmt.Errorf("%w: LevelDB needs a folder, and a TTL of at least 1ms", quota.ErrInvalid)
	}
	if s.opts.Now == nil {
		s.opts.Now = time.Now
	}
	s.opts.TTL = cmp.Or(s.opts.TTL, quota.DefaultTTL)
	s.opts.SweepEvery = cmp.Or(s.opts.SweepEvery, time.Hour)
	s.opts.Logger = cmp.Or(s.opts.Logger, slog.Default())
	s.write.Sync = s.opts.Sync
	s.txns.New = func() any { return &txn{store: s} }

	if err := s.open(); err != nil {
		if s.db != nil {
			_ = s.db.Close() // err is the cause
		}
		if s.files != nil {
			_ = s.files.Close()
		}
		if leveldberrors.IsCorrupted(err) {
			err = fmt.Errorf("%w: %w", quota.ErrCorrupt, err)
		}
		return nil, fmt.Errorf("open LevelDB in %s: %w", dir, err)
	}
	s.closeFiles = sync.OnceValue(func() error { return errors.Join(s.db.Close(), s.files.Close()) })
	s.startSweeper()
	return s, nil
}

func (s *Store) open() (err error) {
	if s.opts.MustExist && !holdsDatabase(s.dir) {
		return fmt.Errorf("no database there: %w", fs.ErrNotExist)
	}
	if s.files, err = storage.OpenFile(s.dir, false); err != nil {
		const sharingViolation = syscall.Errno(32)
		if errors.Is(err, syscall.EWOULDBLOCK) || runtime.GOOS == "windows" && errors.Is(err, sharingViolation) {
			return ErrLocked
		}
		return err
	}
	if !s.opts.Salvage {
		if err := checkJournals(s.files); err != nil {
			return err
		}
	}
	s.db, err = leveldb.Open(s.files, &opt.Options{
		Filter:             filter.NewBloomFilter(10), // most event ids that are looked up are new
		BlockCacheCapacity: 32 * opt.MiB,
		WriteBuffer:        8 * opt.MiB,
	})
	if err != nil {
		return err
	}
	return s.checkFormat()
}

// holdsDatabase looks without creating the files that opening would.
func holdsDatabase(dir string) bool {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if name := entry.Name(); name == "LOCK" || name == "CURRENT" {
			return true
		}
	}
	return err != nil && !errors.Is(err, fs.ErrNotExist) // opening reports the error
}

func (s *Store) checkFormat() error {
	version, err := s.db.Get([]byte(formatKey), nil)
	switch {
	case err == nil && string(version) == formatVersion:
		return nil
	case err == nil:
		return fmt.Errorf("it has format %q, and this version of quota reads format %s: upgrade quota", version, formatVersion)
	case !errors.Is(err, leveldb.ErrNotFound):
		return err
	}
	records := s.db.NewIterator(nil, nil)
	used := records.First()
	records.Release()
	if used {
		return errors.New("it holds another program's data")
	}
	if err := cmp.Or(records.Error(), s.db.Put([]byte(formatKey), []byte(formatVersion), nil)); err != nil {
		return err
	}
	// From now on there is a table, by which checkJournals knows a used folder.
	return s.db.CompactRange(util.Range{})
}

// TTL implements [quota.Store].
func (s *Store) TTL() time.Duration { return s.opts.TTL }

// Close waits for the calls under way and unlocks the folder.
func (s *Store) Close() error {
	s.stopSweeper()
	s.calls.Close()
	return s.closeFiles()
}

func readError(err error) error {
	if leveldberrors.IsCorrupted(err) {
		return fmt.Errorf("%w: %w", quota.ErrCorrupt, err)
	}
	return fmt.Errorf("%w: %w", quota.ErrUnavailable, err)
}
