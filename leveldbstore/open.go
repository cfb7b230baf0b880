// Package leveldbstore keeps quota's counters in an embedded LevelDB, which one
// process at a time can open.
//
// Both counters and the event id change in one atomic write. An acknowledged
// write survives the death of the process, and with [Options.Sync] a loss of
// power too. While the disk is full, reads work and writes fail; they work again
// as soon as it has room.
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
	"github.com/quota/quota/internal/concurrent/gate"
	"github.com/quota/quota/internal/concurrent/userlock"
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
	// negative leaves it to [Store.Sweep]. These sweeps follow a clock that jumps
	// ahead only once it has stayed there for an hour.
	SweepEvery time.Duration
	// Now is the clock for expiry. Default [time.Now].
	Now func() time.Time
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// A Store is a [quota.Store] in a LevelDB folder. A context is checked when a
// call starts: a write that LevelDB is holding back cannot be interrupted.
type Store struct {
	dir      string
	opts     Options
	disk     *disk
	db       *leveldb.DB
	write    opt.WriteOptions
	readOnly bool
	created  bool // by this Open

	stripes userlock.Table[stripe, *stripe]
	txns    sync.Pool

	calls       *gate.Gate
	stopSweeper context.CancelFunc
	closeFiles  func() error
}

var _ quota.Store = (*Store)(nil)

// Open opens the database in dir, or creates it. opts may be nil.
func Open(dir string, opts *Options) (*Store, error) { return openStore(dir, opts, false) }

// OpenReadOnly opens the database in dir without writing to the disk, which may be
// full or read-only. Every write to the store fails with [quota.ErrUnavailable].
func OpenReadOnly(dir string, opts *Options) (*Store, error) { return openStore(dir, opts, true) }

func openStore(dir string, opts *Options, readOnly bool) (*Store, error) {
	s := &Store{dir: dir, readOnly: readOnly, calls: gate.New()}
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
		if s.disk != nil {
			_ = s.disk.Close()
		}
		if leveldberrors.IsCorrupted(err) {
			err = fmt.Errorf("%w: %w", quota.ErrCorrupt, err)
		}
		return nil, fmt.Errorf("open LevelDB in %s: %w", dir, err)
	}
	s.closeFiles = sync.OnceValue(func() error { return errors.Join(s.db.Close(), s.disk.Close()) })
	s.disk.patient.Store(true)
	s.startSweeper()
	return s, nil
}

func (s *Store) open() error {
	if (s.opts.MustExist || s.readOnly) && !holdsDatabase(s.dir) {
		return fmt.Errorf("no database there: %w", fs.ErrNotExist)
	}
	files, err := storage.OpenFile(s.dir, s.readOnly)
	if err != nil {
		const sharingViolation = syscall.Errno(32)
		if errors.Is(err, syscall.EWOULDBLOCK) || runtime.GOOS == "windows" && errors.Is(err, sharingViolation) {
			return ErrLocked
		}
		return err
	}
	if s.disk = (&disk{Storage: files}); !s.opts.Salvage {
		if err := checkJournals(files); err != nil {
			return err
		}
	}
	s.db, err = leveldb.Open(s.disk, &opt.Options{
		Filter:             filter.NewBloomFilter(10), // most event ids that are looked up are new
		BlockCacheCapacity: 32 * opt.MiB,
		WriteBuffer:        8 * opt.MiB,
		ReadOnly:           s.readOnly,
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
	if err := records.Error(); err != nil || s.readOnly {
		return err
	}
	if err := cmp.Or(s.db.Put([]byte(formatKey), []byte(formatVersion), nil), s.disk.catchUp()); err != nil {
		return err
	}
	s.created = true
	// From now on there is a table, by which checkJournals knows a used folder.
	return s.db.CompactRange(util.Range{})
}

// TTL implements [quota.Store].
func (s *Store) TTL() time.Duration { return s.opts.TTL }

// Close waits for the calls under way and unlocks the folder.
func (s *Store) Close() error {
	s.stopSweeper()
	s.disk.patient.Store(false)
	s.calls.Close()
	return s.closeFiles()
}

func readError(err error) error {
	if leveldberrors.IsCorrupted(err) {
		return fmt.Errorf("%w: %w", quota.ErrCorrupt, err)
	}
	return fmt.Errorf("%w: %w", quota.ErrUnavailable, err)
}
