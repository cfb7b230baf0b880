package reconcile

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

const journalVersion = 1

var errNoJournal = errors.New("it is no report of a reconciliation")

// A header is the line with which each run starts its part of a journal.
type header struct {
	Version int       `json:"reconcile"`
	From    quota.Day `json:"from"`
	To      quota.Day `json:"to"`
	Stores  int       `json:"stores"`
	Began   time.Time `json:"began"`
}

func (j *job) header() header {
	return header{journalVersion, j.report.From, j.report.To, len(j.targets), j.began.UTC().Truncate(time.Second)}
}

// An entry is any other line of a journal.
type entry struct {
	State state `json:"state"`
	Store int   `json:"store"`
	Difference
}

func (e entry) key() quota.Key { return e.Key }

type state string

// A planned entry is followed by one that is made or left, unless the run never
// learned which.
const (
	found   state = "found" // and no change was tried
	planned state = "planned"
	made    state = "made"
	left    state = "left"
)

// A journal records changes as JSON Lines. A nil journal records nothing.
type journal struct {
	file   *os.File
	header header
	begun  bool
}

// openJournal adds to a file and never replaces it, as it may be the only way
// to undo a run that was cut short.
func openJournal(path string, h header) (*journal, error) {
	if path == "" {
		return nil, nil
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	if err := checkAppendable(file, h); err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("%s: %w: name another file", text.Safe(path), err)
	}
	// The file's name must last as well. Not every system can sync a folder.
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
	return &journal{file: file, header: h}, nil
}

func checkAppendable(file *os.File, h header) error {
	switch info, err := file.Stat(); {
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return errors.New("it is no regular file")
	case info.Size() == 0:
		return nil
	}
	earlier, err := readHeader(bufio.NewScanner(file))
	if err == nil && (earlier.From != h.From || earlier.To != h.To || earlier.Stores != h.Stores) {
		err = fmt.Errorf("it is the report of %s in %s", span(earlier.From, earlier.To), text.Plural(earlier.Stores, "store"))
	}
	return err
}

// begin writes the header, once, on a line of its own.
func (j *journal) begin() error {
	if j == nil || j.begun {
		return nil
	}
	j.begun = true
	var lines bytes.Buffer
	if size, err := j.file.Seek(0, io.SeekEnd); err != nil || size > 0 {
		lines.WriteByte('\n') // The last run may have died inside a line.
	}
	if err := json.NewEncoder(&lines).Encode(j.header); err != nil {
		return err
	}
	return j.append(&lines)
}

func (j *journal) write(entries []entry) error {
	if err := j.begin(); err != nil || j == nil {
		return err
	}
	var lines bytes.Buffer
	encoder := json.NewEncoder(&lines)
	for _, e := range entries {
		if err := encoder.Encode(e); err != nil {
			return err
		}
	}
	return j.append(&lines)
}

// append takes one write, so that the lines of two jobs do not mix.
func (j *journal) append(lines *bytes.Buffer) error {
	if _, err := lines.WriteTo(j.file); err != nil {
		return fmt.Errorf("recording the changes: %w", err)
	}
	return nil
}

func (j *journal) sync() error {
	if j == nil {
		return nil
	}
	return j.file.Sync()
}

func (j *journal) close() {
	if j != nil {
		_ = j.file.Close() // What an undo needs has been synced.
	}
}

func readHeader(lines *bufio.Scanner) (h header, err error) {
	switch {
	case !lines.Scan() || json.Unmarshal(lines.Bytes(), &h) != nil || h.Version == 0 || h.From.IsZero() || h.To.IsZero():
		return h, errNoJournal
	case h.Version != journalVersion:
		return h, fmt.Errorf("it has version %d of the format, and this program knows %d", h.Version, journalVersion)
	}
	return h, nil
}

// readEntries passes visit the entries after the first header. A broken line is
// allowed only as the last of a run: it was never synced, so it changed nothing.
func readEntries(lines *bufio.Scanner, h header, visit func(entry) error) error {
	var broken error
	for n := 2; lines.Scan(); n++ {
		if len(bytes.TrimSpace(lines.Bytes())) == 0 {
			continue
		}
		var line struct {
			Version int `json:"reconcile"`
			entry
		}
		err := json.Unmarshal(lines.Bytes(), &line)
		switch {
		case err == nil && line.Version == journalVersion:
			broken = nil
		case broken != nil:
			return broken
		case err != nil:
			broken = fmt.Errorf("line %d is damaged: %w", n, err)
		case !line.fits(h):
			return fmt.Errorf("line %d is no change of %s", n, span(h.From, h.To))
		default:
			if err := visit(line.entry); err != nil {
				return err
			}
		}
	}
	return lines.Err()
}

func (e entry) fits(h header) bool {
	known := e.State == found || e.State == planned || e.State == made || e.State == left
	return known && e.Validate() == nil && e.Day.Within(h.From, h.To) && e.Store >= 0 && e.Store < h.Stores
}
