// Package progress reads and writes the positions that consumers record in a store, and
// says what they prove. docs/formats.md describes the stored form.
package progress

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quota/quota"
)

// QuietFor is how long a partition must have had no message before its silence counts.
const QuietFor = 10 * time.Second

var errNoAbility = fmt.Errorf("%w: the store is no quota.ProgressStore", errors.ErrUnsupported)

// A Topic is known by its ids, since a name can be used again.
type Topic struct {
	Cluster string `json:"cluster"`
	Name    string `json:"topic"`
	ID      string `json:"topic_id"`
}

// Rules are the options that decide what a message counts for.
type Rules struct {
	Tables      []string `json:"tables,omitempty"` // sorted
	Where       []string `json:"where,omitempty"`  // sorted
	Columns     string   `json:"columns,omitempty"`
	UserPattern string   `json:"user_pattern,omitempty"`
	SourceZone  string   `json:"source_tz,omitempty"`
	UploadDay   bool     `json:"upload_day,omitempty"`
	UploadsOnly bool     `json:"uploads_only,omitempty"`
}

// Equal reports whether the two count the same.
func (r Rules) Equal(other Rules) bool { return slices.Equal(r.Flags(), other.Flags()) }

// DayOf returns the value of --day-of.
func (r Rules) DayOf() string {
	if r.UploadDay {
		return "upload"
	}
	return "operation"
}

// Flags returns the rules as arguments of quota ingest.
func (r Rules) Flags() []string {
	flags := []string{"--day-of", r.DayOf()}
	if r.UploadsOnly {
		flags = append(flags, "--uploads-only")
	}
	add := func(flag string, values ...string) {
		for _, value := range values {
			if value != "" {
				flags = append(flags, flag, value)
			}
		}
	}
	add("--table", r.Tables...)
	add("--where", r.Where...)
	add("--columns", r.Columns)
	add("--user-pattern", r.UserPattern)
	add("--source-tz", r.SourceZone)
	return flags
}

// Seen is what kinds of message a consumer has met.
type Seen struct {
	// Rows are messages that are no change events, and so bring their own day.
	Rows       bool `json:"rows,omitempty"`
	Heartbeats bool `json:"heartbeats,omitempty"`
	// These are the source times of the last changes that leave no trace in their table.
	Rewrite    time.Time `json:"rewrite,omitzero"`
	HardDelete time.Time `json:"hard_delete,omitzero"`
}

// With returns what either has seen.
func (s Seen) With(other Seen) Seen {
	return Seen{s.Rows || other.Rows, s.Heartbeats || other.Heartbeats, Later(s.Rewrite, other.Rewrite), Later(s.HardDelete, other.HardDelete)}
}

// Later returns the later of two times.
func Later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// Earlier returns the earlier of two times.
func Earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// An Origin is where a store began to record a partition. No two stores have the same
// one, unless the counts were copied from one to the other.
type Origin struct {
	Offset int64     `json:"offset"`
	Time   time.Time `json:"time"`
}

// Equal reports whether the two are the same beginning.
func (o Origin) Equal(other Origin) bool { return o.Offset == other.Offset && o.Time.Equal(other.Time) }

// A Position says that the store has the counts of a partition from Origin up to Offset.
type Position struct {
	Topic
	Group      string `json:"group"`
	Partition  int32  `json:"partition"`
	Partitions int    `json:"partitions"`
	Rules      Rules  `json:"rules"`

	Origin Origin `json:"origin"`
	Offset int64  `json:"offset"`
	// Sent is the time of the message before Offset.
	Sent    time.Time `json:"sent,omitzero"`
	Written time.Time `json:"written"`

	// Through is the source time before which all of the partition's changes have counted.
	Through time.Time `json:"through,omitzero"`
	// Latest is the time of the last change or heartbeat.
	Latest time.Time `json:"latest,omitzero"`
	// Quiet is the last moment at which the consumer had been at the end for QuietFor.
	Quiet time.Time `json:"quiet,omitzero"`
	Seen  Seen      `json:"seen,omitzero"`

	// Table and Since are for a group that starts from here, as they are in a commit.
	Table string    `json:"table,omitempty"`
	Since time.Time `json:"since,omitzero"`

	Retired bool `json:"retired,omitempty"`
}

func (p *Position) key() string {
	return fmt.Sprintf("%s@%s/%s/%s/%d", p.Group, p.Cluster, p.Name, p.ID, p.Partition)
}

// A Record is a store's positions at one moment.
type Record struct {
	Positions []Position
	// Epoch is that of [quota.Progress].
	Epoch int64

	store    quota.Store
	versions map[string]int64
}

// Read returns [errors.ErrUnsupported] for a store that keeps no positions.
func Read(ctx context.Context, store quota.Store) (*Record, error) {
	keeper, ok := quota.As[quota.ProgressStore](store)
	if !ok {
		return nil, errNoAbility
	}
	stored, err := keeper.Progress(ctx)
	if err != nil {
		return nil, fmt.Errorf("reading the consumers' positions: %w", err)
	}
	r := &Record{Epoch: stored.Epoch, store: store, versions: map[string]int64{}}
	for _, record := range stored.Records {
		var p Position
		if err := json.Unmarshal([]byte(record.Value), &p); err != nil {
			return nil, fmt.Errorf("%w: the position %q: %w", quota.ErrCorrupt, record.Name, err)
		}
		if record.Partial { // A shard is back at the beginning.
			p.Offset, p.Written = p.Origin.Offset, p.Origin.Time
			p.Sent, p.Through, p.Latest, p.Quiet = time.Time{}, time.Time{}, time.Time{}, time.Time{}
		}
		r.Positions = append(r.Positions, p)
		r.versions[record.Name] = record.Version
	}
	return r, nil
}

// Put writes positions whose counts were in the store before r was read.
func (r *Record) Put(ctx context.Context, positions []Position) error {
	// A wrapper that keeps writes back, as offline mode does, fails a lookup meanwhile.
	if _, err := r.store.Lookup(ctx, []quota.Key{{User: "quota:ingest", Day: quota.DayOf(time.Now())}}); err != nil {
		return err
	}
	update := quota.Progress{Epoch: r.Epoch}
	for _, p := range positions {
		value, err := json.Marshal(p)
		if err != nil {
			return err
		}
		version := max(time.Now().UnixNano(), r.versions[p.key()]+1)
		update.Records = append(update.Records, quota.ProgressRecord{Name: p.key(), Value: string(value), Version: version})
	}
	keeper, _ := quota.As[quota.ProgressStore](r.store) // as Read has found
	return keeper.PutProgress(ctx, update)
}

// Furthest returns, of the positions in a partition that match, the one that has come furthest.
func (r *Record) Furthest(topic Topic, partition int32, matches func(Position) bool) (furthest Position, found bool) {
	for _, p := range r.Positions {
		if p.Topic == topic && p.Partition == partition && matches(p) && (!found || p.isPast(furthest)) {
			furthest, found = p, true
		}
	}
	return furthest, found
}

func (p *Position) isPast(other Position) bool {
	return p.Offset > other.Offset || p.Offset == other.Offset && p.Written.After(other.Written)
}
