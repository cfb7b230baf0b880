package ingest

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/quota/quota"
)

const (
	// trackedUsers bounds the memory of a summary.
	trackedUsers = 250_000
	listed       = 5
)

// A Skip is a reason why a message or a changed row needs no counting.
type Skip string

// The reasons.
const (
	SkipDDL        Skip = "ddl"
	SkipTombstone  Skip = "tombstone"
	SkipOtherTable Skip = "other_table"
	SkipSnapshot   Skip = "snapshot"
	SkipUnchanged  Skip = "unchanged" // a rename, or the purge of a soft-deleted row
	SkipControl    Skip = "control"   // a heartbeat, a transaction's bounds or a statement's text
	SkipFiltered   Skip = "filtered"  // by [Options.Where]
	SkipDelete     Skip = "delete"    // by [Options.UploadsOnly]
	SkipFooter     Skip = "footer"    // a total or a count under a table's rows
)

// A Summary tells what became of the input. A change of owner is two events.
type Summary struct {
	Events     int64          `json:"events"`     // counted
	Duplicates int64          `json:"duplicates"` // counted before
	Rejected   int64          `json:"rejected"`   // bad rows, and events that the store refused
	Unknown    int64          `json:"unknown"`    // events that may or may not have counted
	Skipped    map[Skip]int64 `json:"skipped,omitempty"`
	// OtherTables names the first few that were skipped.
	OtherTables []string `json:"other_tables,omitempty"`
	// WithoutID is how many rows had no id of their own.
	WithoutID int64 `json:"without_id"`

	// Lost is nil unless a queue lost messages, or the store their counts.
	Lost *Loss `json:"lost,omitempty"`
	// DryRun says that nothing was written: see [Options.DryRun].
	DryRun bool `json:"dry_run,omitempty"`

	// The rest is about the events that were counted.

	// Total stops at the ends of int64.
	Total    quota.Usage `json:"total"`
	Users    int         `json:"users"`
	Days     int         `json:"days"`
	FirstDay quota.Day   `json:"first_day,omitzero"`
	LastDay  quota.Day   `json:"last_day,omitzero"`
	// Largest is the five users who gained the most bytes.
	Largest []UserUsage `json:"largest"`
	// Approximate is set past 250,000 users, where Users stops, and Largest may
	// lack a user's early events.
	Approximate bool `json:"approximate,omitempty"`
}

// UserUsage is what was counted for one user.
type UserUsage struct {
	User string `json:"user"`
	quota.Usage
}

type totals struct {
	Summary
	users map[string]*UserUsage
	days  map[quota.Day]struct{}
}

// count takes some events of one counter.
func (t *totals) count(key quota.Key, delta quota.Usage, events int64) {
	if t.users == nil {
		t.users, t.days = map[string]*UserUsage{}, map[quota.Day]struct{}{}
	}
	t.Events += events
	t.Total = addClamped(t.Total, delta)
	t.days[key.Day] = struct{}{}

	u := t.users[key.User]
	if u == nil {
		if len(t.users) == trackedUsers {
			t.forgetSmallUsers()
		}
		u = &UserUsage{User: strings.Clone(key.User)} // It is part of a longer text.
		t.users[u.User] = u
	}
	u.Usage = addClamped(u.Usage, delta)
}

func (t *totals) forgetSmallUsers() {
	t.Approximate = true
	kept := t.ranking()[:trackedUsers/10]
	clear(t.users)
	for _, u := range kept {
		t.users[u.User] = u
	}
}

func (t *totals) ranking() []*UserUsage {
	return slices.SortedFunc(maps.Values(t.users), func(a, b *UserUsage) int {
		if a.Bytes != b.Bytes {
			return cmp.Compare(b.Bytes, a.Bytes)
		}
		return strings.Compare(a.User, b.User)
	})
}

func (t *totals) skip(s skipped) {
	if t.Skipped == nil {
		t.Skipped = map[Skip]int64{}
	}
	t.Skipped[s.why] += s.count
	if s.table != "" && len(t.OtherTables) < listed && !slices.Contains(t.OtherTables, s.table) {
		t.OtherTables = append(t.OtherTables, s.table)
	}
}

func (t *totals) reject(err error, events int64) {
	if errors.Is(err, quota.ErrOutcomeUnknown) {
		t.Unknown += events
	} else {
		t.Rejected += events
	}
}

func (t *totals) counts() Summary {
	s := t.Summary
	s.Skipped, s.OtherTables = maps.Clone(s.Skipped), slices.Clone(s.OtherTables)
	if s.Lost != nil {
		s.Lost = new(*s.Lost)
	}
	return s
}

func (t *totals) summary() Summary {
	s := t.counts()
	if s.Users = len(t.users); s.Approximate {
		s.Users = trackedUsers
	}
	if days := slices.SortedFunc(maps.Keys(t.days), quota.Day.Compare); len(days) > 0 {
		s.Days, s.FirstDay, s.LastDay = len(days), days[0], days[len(days)-1]
	}
	s.Largest = []UserUsage{}
	for _, u := range t.ranking()[:min(len(t.users), listed)] {
		s.Largest = append(s.Largest, *u)
	}
	return s
}

func addClamped(u, v quota.Usage) quota.Usage {
	add := func(a, b int64) int64 {
		if b > 0 {
			return min(a, math.MaxInt64-b) + b
		}
		return max(a, math.MinInt64-b) + b
	}
	return quota.Usage{Files: add(u.Files, v.Files), Bytes: add(u.Bytes, v.Bytes)}
}
