package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/text"
)

// Past the first few rejects, stderr gets one a minute.
const (
	announcedRejects = 10
	announceEvery    = time.Minute
)

// A rejectsFile keeps what did not count, or may not have, as JSON Lines. It is
// created by the first reject.
type rejectsFile struct {
	*app
	path string
	// announceBad is unset where bad rows end up in the command's error.
	announceBad bool
	dryRun      bool // so there is no file
	// mayLog lets the log take what the file cannot.
	mayLog bool

	// unknown sums the events that may or may not have counted.
	unknown atomic.Pointer[doubt]

	kept, logged int
	announcedAt  time.Time
}

// A rejectLine has no member that ingest would take for a column, so that
// ingesting the file by mistake counts nothing.
type rejectLine struct {
	RejectedAt time.Time `json:"rejected_at"`
	Status     string    `json:"status"`
	Source     string    `json:"source"`
	Line       int       `json:"line,omitempty"`
	Column     string    `json:"column,omitempty"`
	Cause      string    `json:"cause"`
	Header     string    `json:"header,omitempty"`
	Text       string    `json:"text"`
	// Base64 is set if Text is not UTF-8, which JSON cannot hold.
	Base64 []byte      `json:"base64,omitempty"`
	Event  *shownEvent `json:"event,omitempty"`
}

type shownEvent struct {
	quota.Key
	quota.Usage
	ID string `json:"id,omitempty"`
}

func showEvent(e quota.Event) shownEvent {
	return shownEvent{quota.Key{User: e.User, Day: quota.DayOf(e.At)}, e.Delta, e.ID}
}

// fallBackOnLog is for a consumer. If it stopped at a message that it cannot keep, it
// would meet the same one after each restart.
func (f *rejectsFile) fallBackOnLog() {
	f.mayLog = true
	if f.dryRun {
		return
	}
	if err := checkWritable(f.path); err != nil {
		f.log.Warn("quota: the rejects file cannot be written, so bad messages will go to this log; name another with --rejects",
			"file", f.path, "error", err)
	}
}

// checkWritable leaves no file behind.
func checkWritable(path string) error {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() && !info.IsDir() {
		return nil // Opening a pipe would wait for its reader.
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if errors.Is(err, fs.ErrNotExist) {
		if file, err = os.CreateTemp(filepath.Dir(path), ".quota-"); err == nil {
			defer os.Remove(file.Name())
		}
	}
	if err != nil {
		return err
	}
	return file.Close()
}

// keep returns once the rejects are on disk or in the log, since their offsets are
// committed next.
func (f *rejectsFile) keep(rejects []ingest.Reject) error {
	var lines bytes.Buffer
	encoder := newJSONLines(&lines)
	for i, r := range rejects {
		line := f.describe(r)
		if err := encoder.Encode(line); err != nil {
			return err
		}
		if f.announceBad || line.Status == "unknown" {
			f.announce(r, f.kept+f.logged+i)
		}
		if line.Status == "unknown" && line.Event != nil {
			f.unknown.Store(new(cmp.Or(f.unknown.Load(), &doubt{}).plus(doubt{1, line.Event.Day, line.Event.Day})))
		}
	}
	switch err := f.appendToFile(lines.Bytes()); {
	case err == nil:
		f.kept += len(rejects)
	case f.mayLog:
		for line := range strings.Lines(lines.String()) {
			f.log.Error("quota: a reject could not go to its file", "error", err, "reject", strings.TrimSpace(line))
		}
		f.logged += len(rejects)
	default:
		return fmt.Errorf("cannot keep the rejects: %w\nName another file with --rejects", err)
	}
	return nil
}

// appendToFile opens the file anew each time, so that it can be rotated.
func (f *rejectsFile) appendToFile(lines []byte) error {
	if f.dryRun {
		return nil
	}
	file, err := os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(lines)
	return errors.Join(err, syncRegular(file), file.Close())
}

// syncRegular allows for /dev/stderr and the like, which cannot be synced.
func syncRegular(file *os.File) error {
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return err
	}
	return file.Sync()
}

func (f *rejectsFile) describe(r ingest.Reject) rejectLine {
	line := rejectLine{
		RejectedAt: f.now().UTC().Truncate(time.Second), Status: "bad",
		Source: r.Source, Line: r.Line, Column: r.Column, Cause: r.Err.Error(), Header: r.Header, Text: r.Text,
	}
	if !utf8.ValidString(r.Text) {
		line.Base64 = []byte(r.Text)
	}
	if e := r.Event; e != nil {
		line.Status, line.Event = "refused", new(showEvent(*e))
	}
	if errors.Is(r.Err, quota.ErrOutcomeUnknown) {
		line.Status = "unknown"
	}
	return line
}

func (f *rejectsFile) announce(r ingest.Reject, earlier int) {
	if now := f.now(); earlier < announcedRejects || now.Sub(f.announcedAt) >= announceEvery {
		f.announcedAt = now
		fmt.Fprintln(f.stderr, text.Safe(r.String()))
	}
}
