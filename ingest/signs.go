package ingest

import (
	"strings"
	"time"

	"github.com/quota/quota/internal/input/table"
)

// Signs are what the messages of one partition have shown of their source. A consumer
// records them with its position.
type Signs struct {
	// Through is the time of the last change in the database's log, whatever its table.
	// For a plain row it is [Delivery.Sent].
	Through time.Time
	// Latest is Through, or the time of a connector's heartbeat that came after it. That
	// is from the connector's clock, which runs on while it is behind in the log.
	Latest time.Time
	// Rows is set by a message that is no change event.
	Rows bool
	// Heartbeats is set by one from the connector, or by a change to a table that has
	// "heartbeat" in its name.
	Heartbeats bool
	// Rewrite is the time of the last update that changed what a row counts for and was
	// no soft delete, such as a resize. HardDelete is that of the last removal of a row.
	Rewrite, HardDelete time.Time
}

// These methods do nothing on nil, which is what files have.

func (s *Signs) passed(at time.Time) {
	if s != nil && !at.IsZero() {
		s.Through, s.Latest = at, at
	}
}

func (s *Signs) sawRow(sent time.Time) {
	if s != nil {
		s.Rows = true
		s.passed(sent)
	}
}

func (s *Signs) sawHeartbeat(clock table.Cell) {
	if s == nil {
		return
	}
	s.Heartbeats = true
	if at, err := table.ParseTime(clock.Text, time.UTC, ""); err == nil {
		s.Latest = at
	}
}

// sawForeign takes a change that does not count.
func (s *Signs) sawForeign(c *change) {
	if s == nil {
		return
	}
	s.Heartbeats = s.Heartbeats || strings.Contains(strings.ToLower(c.table.table), "heartbeat")
	at, _ := table.ParseTime(c.at.Text, time.UTC, "") // zero for one that has no time
	s.passed(at)
}

func (s *Signs) sawRewrite(at time.Time) {
	if s != nil && at.After(s.Rewrite) {
		s.Rewrite = at
	}
}

func (s *Signs) sawHardDelete(at time.Time) {
	if s != nil && at.After(s.HardDelete) {
		s.HardDelete = at
	}
}

// isHeartbeat reports whether a type of Canal or Maxwell is that of a heartbeat.
func isHeartbeat(verb string) bool {
	return strings.EqualFold(verb, "heartbeat") || verb == "MHEARTBEAT" || verb == "TIDB_WATERMARK"
}
