package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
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

	kept        int
	announcedAt time.Time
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

// keep returns once the rejects are on disk, since their offsets are committed
// next. It opens the file anew each time, so that it can be rotated.
func (f *rejectsFile) keep(rejects []ingest.Reject) error {
	var lines bytes.Buffer
	encoder := newJSONLines(&lines)
	for _, r := range rejects {
		line := f.describe(r)
		if err := encoder.Encode(line); err != nil {
			return err
		}
		if f.announceBad || line.Status == "unknown" {
			f.announce(r)
		}
		f.kept++
	}
	if f.dryRun {
		return nil
	}
	file, err := os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err == nil {
		_, err = lines.WriteTo(file)
		err = errors.Join(err, syncRegular(file), file.Close())
	}
	if err != nil {
		f.kept -= len(rejects)
		return fmt.Errorf("cannot keep the rejects: %w\nName another file with --rejects", err)
	}
	return nil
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

func (f *rejectsFile) announce(r ingest.Reject) {
	if now := f.now(); f.kept < announcedRejects || now.Sub(f.announcedAt) >= announceEvery {
		f.announcedAt = now
		fmt.Fprintln(f.stderr, text.Safe(r.String()))
	}
}
