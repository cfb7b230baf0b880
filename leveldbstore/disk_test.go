package leveldbstore

import (
	"bytes"
	"io"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/syndtr/goleveldb/leveldb/storage"
)

// A smallDisk has one file, and room for so many more bytes.
type smallDisk struct {
	storage.Storage
	bytes.Buffer
	room   atomic.Int64
	closed bool
}

type smallFile struct{ *smallDisk }

func (d *smallDisk) Create(storage.FileDesc) (storage.Writer, error) { return smallFile{d}, nil }

func (smallFile) Sync() error { return nil }

func (f smallFile) Close() error {
	f.closed = true
	return nil
}

func (f smallFile) Write(p []byte) (int, error) {
	n, _ := f.Buffer.Write(p[:min(len(p), int(f.room.Load()))])
	if f.room.Add(int64(-n)); n < len(p) {
		return n, syscall.ENOSPC
	}
	return n, nil
}

func createOnSmallDisk(t *testing.T, kind storage.FileType) (*smallDisk, *disk, storage.Writer) {
	small := new(smallDisk)
	small.room.Store(3)
	d := &disk{Storage: small}
	d.patient.Store(true)
	file, err := d.Create(storage.FileDesc{Type: kind})
	require.NoError(t, err)
	return small, d, file
}

func TestAJournalThatIsBehindIsFinishedAfterItsClose(t *testing.T) {
	small, d, journal := createOnSmallDisk(t, storage.TypeJournal)
	for _, record := range []string{"first ", "second"} {
		_, err := io.WriteString(journal, record)
		require.NoError(t, err)
	}
	require.NoError(t, journal.Close())
	require.ErrorIs(t, d.catchUp(), syscall.ENOSPC)
	assert.False(t, small.closed)

	small.room.Store(100)
	require.NoError(t, d.catchUp())
	assert.Equal(t, "first second", small.String())
	assert.True(t, small.closed)
}

func TestTheManifestWaitsForRoomOrForClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		small, d, manifest := createOnSmallDisk(t, storage.TypeManifest)
		ended := make(chan error)
		write := func() {
			_, err := io.WriteString(manifest, "record")
			ended <- err
		}
		go write()
		synctest.Wait()
		require.ErrorIs(t, d.catchUp(), syscall.ENOSPC)
		small.room.Store(3)
		require.NoError(t, <-ended)
		require.NoError(t, d.catchUp())
		assert.Equal(t, "record", small.String())

		go write()
		synctest.Wait()
		d.patient.Store(false)
		require.ErrorIs(t, <-ended, syscall.ENOSPC)
	})
}
