package leveldbstore

import (
	"cmp"
	"sync"
	"sync/atomic"
	"time"

	"github.com/syndtr/goleveldb/leveldb/storage"
)

const roomPoll = 100 * time.Millisecond

// A disk keeps goleveldb from seeing a journal or manifest write fail, after which
// it would refuse every write until it is opened again, and that needs room too.
// What a journal does not take waits in memory, and the store acknowledges nothing
// until catchUp has written it. The manifest waits for room.
type disk struct {
	storage.Storage
	// patient is set while the store is open. Otherwise the manifest does not wait.
	patient atomic.Bool
	// troubled is set if any of the fields below may be.
	troubled atomic.Bool

	mu          sync.Mutex
	behind      []*journalFile // oldest first
	manifestErr error          // why it is waiting
	syncErr     error          // lasts, as a later sync would not say what was lost
}

// Create implements [storage.Storage].
func (d *disk) Create(fd storage.FileDesc) (storage.Writer, error) {
	file, err := d.Storage.Create(fd)
	switch {
	case err != nil:
		return nil, err
	case fd.Type == storage.TypeJournal:
		return &journalFile{file: file, disk: d}, nil
	case fd.Type == storage.TypeManifest:
		return manifestFile{file, d}, nil
	}
	return file, nil // goleveldb writes a failed table again by itself
}

// catchUp returns nil once all that goleveldb has written is in its files.
func (d *disk) catchUp() error {
	if !d.troubled.Load() {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(d.behind) > 0 {
		if err := d.behind[0].catchUp(); err != nil {
			return err
		}
		d.behind = d.behind[1:]
	}
	err := cmp.Or(d.syncErr, d.manifestErr)
	d.troubled.Store(err != nil)
	return err
}

// Close gives up what is still unwritten, none of which was acknowledged.
func (d *disk) Close() error {
	_ = d.catchUp()
	for _, j := range d.behind {
		_ = j.file.Close()
	}
	return d.Storage.Close()
}

// A journalFile is guarded by its disk's lock. While it is behind, it puts off
// Sync and Close too.
type journalFile struct {
	file              storage.Writer
	disk              *disk
	unwritten         []byte
	syncDue, closeDue bool
}

func (j *journalFile) Write(p []byte) (int, error) {
	j.disk.mu.Lock()
	defer j.disk.mu.Unlock()
	n := 0
	if len(j.unwritten) == 0 {
		if n, _ = j.file.Write(p); n < len(p) { // catchUp meets the error again
			j.disk.behind = append(j.disk.behind, j)
			j.disk.troubled.Store(true)
		}
	}
	j.unwritten = append(j.unwritten, p[n:]...)
	return len(p), nil
}

func (j *journalFile) Sync() error {
	j.disk.mu.Lock()
	defer j.disk.mu.Unlock()
	if j.syncDue = len(j.unwritten) > 0; j.syncDue {
		return nil
	}
	return j.sync()
}

func (j *journalFile) sync() error {
	err := j.file.Sync()
	if err != nil {
		j.disk.syncErr = err
		j.disk.troubled.Store(true)
	}
	return err
}

func (j *journalFile) Close() error {
	j.disk.mu.Lock()
	defer j.disk.mu.Unlock()
	if j.closeDue = len(j.unwritten) > 0; j.closeDue {
		return nil
	}
	return j.file.Close()
}

func (j *journalFile) catchUp() error {
	n, err := j.file.Write(j.unwritten)
	if j.unwritten = j.unwritten[n:]; len(j.unwritten) > 0 {
		return err
	}
	if j.unwritten = nil; j.syncDue {
		_ = j.sync() // the disk keeps the error
	}
	if j.closeDue {
		_ = j.file.Close() // goleveldb ignores this error too
	}
	return nil
}

// A manifestFile is written in the background. goleveldb deletes files on the
// strength of what it says, so a write to it cannot be put off.
type manifestFile struct {
	storage.Writer
	disk *disk
}

func (m manifestFile) Write(p []byte) (written int, err error) {
	for ; ; time.Sleep(roomPoll) {
		n, err := m.Writer.Write(p[written:])
		m.disk.mu.Lock()
		if m.disk.manifestErr = err; err != nil {
			m.disk.troubled.Store(true)
		}
		m.disk.mu.Unlock()
		if written += n; err == nil || !m.disk.patient.Load() {
			return written, err
		}
	}
}
