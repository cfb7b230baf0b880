package leveldbstore

import (
	"errors"
	"fmt"
	"io"

	"github.com/syndtr/goleveldb/leveldb/journal"
	"github.com/syndtr/goleveldb/leveldb/storage"

	"github.com/quota/quota"
)

const salvageAdvice = "restore the folder, or open it with the salvage option and reconcile"

// checkJournals refuses a journal that has lost acknowledged writes. goleveldb
// has no setting for that: by default it skips any damage in silence, and when
// strict it also refuses the unfinished last write that kill -9 can leave.
func checkJournals(files storage.Storage) error {
	journals, err := files.List(storage.TypeJournal)
	if err != nil {
		return err
	}
	if tables, err := files.List(storage.TypeTable); err == nil && len(tables) > 0 && len(journals) == 0 {
		return fmt.Errorf("%w: the journal (a .log file) is missing: %s", quota.ErrCorrupt, salvageAdvice)
	}
	for _, fd := range journals {
		file, err := files.Open(fd)
		if err != nil {
			return err
		}
		err = checkJournal(file)
		_ = file.Close() // it was only read
		if err != nil {
			return fmt.Errorf("%w: journal %s: %w: %s", quota.ErrCorrupt, fd, err, salvageAdvice)
		}
	}
	return nil
}

func checkJournal(file io.Reader) error {
	var found damage
	records := journal.NewReader(file, &found, false, true)
	for {
		record, err := records.Next()
		if err == nil {
			_, err = io.Copy(io.Discard, record)
		}
		switch {
		case found.inside, err == nil && found.first != nil:
			return found.first
		case errors.Is(err, io.EOF):
			return nil
		case err != nil && !errors.Is(err, io.ErrUnexpectedEOF):
			return err
		}
	}
}

// damage collects what a journal reader skips.
type damage struct {
	first  error
	inside bool // it is more than an end that was never written
}

// Drop implements [journal.Dropper].
func (d *damage) Drop(err error) {
	if d.first == nil {
		d.first = err
	}
	var chunk *journal.ErrCorrupted
	if errors.As(err, &chunk) {
		switch chunk.Reason {
		case "missing chunk part", "chunk length overflows block", "zero header":
			return
		}
	}
	d.inside = true
}
