package kafka

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/progress"
)

// recordTimeout bounds how long a commit waits for the store's record.
const recordTimeout = 3 * time.Second

// A recorder keeps the consumer's positions in the store, and finds out from them what
// the store has lost. Before each commit it
//  1. takes the positions, whose counts the store has acknowledged;
//  2. reads the store's record;
//  3. plans a repair where that is lower than the last one written, or if the store's
//     epoch has changed, since the counts after its record may then be gone;
//  4. writes the positions of the partitions that need no repair.
type recorder struct {
	store quota.Store
	// own has what all of this consumer's positions share.
	own              progress.Position
	warn             func(message string, args ...any)
	warnedOfNoRecord sync.Once

	mu     sync.Mutex
	epoch  int64
	tracks map[int32]*track
}

// A track is what the recorder knows of a partition while it is assigned.
type track struct {
	assignment *assignment
	voucher
	// recorded is the least offset that the store's record must have.
	recorded int64
	// earlier has what the record of an earlier consumer shows of the time before the assignment.
	earlier progress.Position
	repair  *repair
}

// A voucher goes into a commit. It tells the partition's next consumer that the store
// has had a record of every message before the offset.
type voucher struct {
	Origin progress.Origin `json:"origin,omitzero"`
	// Shared says that the store is Redis. Consumers with a LevelDB each can be one group,
	// and then none has lost what another has counted.
	Shared bool `json:"shared,omitempty"`
	// Whole is the last time at which the store was known to have lost nothing.
	Whole time.Time `json:"whole,omitzero"`
}

// A repair is the need to read a partition again, from the store's record on.
type repair struct {
	record progress.Position
	whole  time.Time
}

func newRecorder(s *session, group string) *recorder {
	return &recorder{
		store:  s.in.Client().Store(),
		own:    progress.Position{Topic: s.topic.identity(), Group: group, Partitions: len(s.topic.partitions), Rules: rulesOf(s.in.Options())},
		warn:   s.warn,
		tracks: map[int32]*track{},
	}
}

func rulesOf(o ingest.Options) progress.Rules {
	rules := progress.Rules{
		Tables: slices.Sorted(slices.Values(o.Tables)), Where: slices.Sorted(slices.Values(o.Where)),
		Columns: o.Columns, UserPattern: o.UserPattern, UploadDay: o.UploadDay, UploadsOnly: o.UploadsOnly,
	}
	if o.SourceLocation != nil {
		rules.SourceZone = o.SourceLocation.String()
	}
	return rules
}

// begin reads the record before anything is counted, and waits for a store that is down.
// It returns nil for a store that keeps none.
func (r *recorder) begin(ctx context.Context) (*progress.Record, error) {
	for backoff := startBackoff; ; {
		record, err := progress.Read(ctx, r.store)
		switch {
		case err == nil:
			r.epoch = record.Epoch
			return record, nil
		case !errors.Is(err, quota.ErrUnavailable) && ctx.Err() == nil:
			r.warnOfNoRecord(err)
			return nil, nil
		case ctx.Err() == nil:
			r.warn("waiting for the store", "error", err)
		}
		if !backoff.Wait(ctx) {
			return nil, ctx.Err()
		}
	}
}

func (r *recorder) warnOfNoRecord(err error) {
	r.warnedOfNoRecord.Do(func() {
		r.warn("the store cannot record this consumer's position, so a loss in it goes unnoticed, and reconcile does not wait for the consumer", "error", err)
	})
}

// hasSameRules reports whether a position is of a consumer that counts what this one does.
func (r *recorder) hasSameRules(p progress.Position) bool {
	return p.Topic == r.own.Topic && p.Rules.Equal(r.own.Rules)
}

// A report is what a recorder is to record.
type report struct {
	positions map[int32]position
	taken     time.Time
	// counted says that a message has counted in this run. Before any has, the options may be wrong.
	counted bool
	// rejected says that one has been rejected.
	rejected bool
	table    string
	since    time.Time
}

// record returns a voucher for each position, and the record as it was before.
func (r *recorder) record(ctx context.Context, report report) (map[int32]voucher, *progress.Record) {
	ctx, cancel := context.WithTimeout(ctx, recordTimeout)
	defer cancel()
	record, err := progress.Read(ctx, r.store)
	var due []progress.Position
	if err == nil {
		due = r.compare(record, report)
	}
	if len(due) > 0 {
		err = record.Put(ctx, due)
	}
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, quota.ErrCorrupt) {
		r.warnOfNoRecord(err)
		return nil, nil
	}
	if err != nil && !errors.Is(err, quota.ErrConflict) && !errors.Is(err, context.Canceled) {
		r.warn("the store has not taken this consumer's position", "error", err)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range due {
		if t := r.tracks[p.Partition]; err == nil {
			t.recorded, t.Whole = p.Offset, report.taken
		}
	}
	vouchers := map[int32]voucher{}
	for partition, p := range report.positions {
		vouchers[partition] = p.assignment.voucher
		if t := r.tracks[partition]; t != nil && t.assignment == p.assignment {
			vouchers[partition] = t.voucher
		}
	}
	return vouchers, record
}

// compare plans repairs, and returns the positions to write.
func (r *recorder) compare(record *progress.Record, report report) (due []progress.Position) {
	r.mu.Lock()
	defer r.mu.Unlock()
	newEpoch := record.Epoch != r.epoch
	r.epoch = record.Epoch
	maps.DeleteFunc(r.tracks, func(partition int32, t *track) bool { return t.assignment != report.positions[partition].assignment })
	// On a quiet topic, a consumer must show that it runs though it counts nothing. One
	// that only rejects may have a wrong option, and its messages will be read again.
	mayWrite := report.counted || !report.rejected && slices.ContainsFunc(record.Positions, r.hasSameRules)

	for partition, p := range report.positions {
		if p.assignment.offset == unknownOffset {
			continue
		}
		t := r.tracks[partition]
		if t == nil {
			t = r.adopt(record, partition, p.assignment)
			r.tracks[partition] = t
		}
		t.Shared = r.isShared()
		if stored := r.lookUp(record, partition, t.Origin); newEpoch || stored.Offset < t.recorded {
			t.repair = &repair{stored, progress.Later(t.Whole, stored.Written)}
			t.recorded = min(t.recorded, stored.Offset)
		}
		if t.repair == nil && mayWrite {
			due = append(due, r.positionOf(partition, p, t, report))
		}
	}
	return due
}

// adopt decides whether the store has had the counts before an assignment.
func (r *recorder) adopt(record *progress.Record, partition int32, a *assignment) *track {
	t := &track{assignment: a, voucher: a.voucher, recorded: a.offset}
	if earlier, found := record.Furthest(r.own.Topic, partition, r.hasSameRules); found {
		if earlier.Offset <= a.offset {
			t.earlier = earlier
		}
		t.earlier.Seen = earlier.Seen
		t.earlier.Seen.Heartbeats = earlier.Seen.Heartbeats && !earlier.Retired
		if earlier.Retired {
			r.warn("this consumer was retired: if a reconciliation has run since, it has counted what is now read, so reconcile those days again")
		}
	}
	_, found := record.Furthest(r.own.Topic, partition, func(p progress.Position) bool { return p.Origin.Equal(a.Origin) })
	if found || a.Shared && r.isShared() {
		return t
	}
	if !a.Origin.Time.IsZero() {
		r.warn("the group's earlier messages were counted in another store: if this one should have them, reconcile every day up to today")
	}
	t.voucher = voucher{Origin: progress.Origin{Offset: a.offset, Time: a.at}, Whole: a.at}
	return t
}

// lookUp takes a store without a record to be at the origin.
func (r *recorder) lookUp(record *progress.Record, partition int32, origin progress.Origin) progress.Position {
	stored, found := record.Furthest(r.own.Topic, partition, func(p progress.Position) bool { return p.Origin.Equal(origin) })
	if !found {
		return progress.Position{Rules: r.own.Rules, Offset: origin.Offset, Written: origin.Time}
	}
	return stored
}

func (r *recorder) positionOf(partition int32, p position, t *track, report report) progress.Position {
	stored := r.own
	stored.Partition, stored.Partitions = partition, max(r.own.Partitions, int(partition)+1)
	stored.Origin, stored.Offset, stored.Sent, stored.Written = t.Origin, p.next.Offset, p.Sent, report.taken
	stored.Through, stored.Latest, stored.Quiet = p.signs.Through.UTC(), p.signs.Latest.UTC(), p.quiet.UTC()
	if stored.Through.IsZero() {
		stored.Through, stored.Quiet = t.earlier.Through, progress.Later(stored.Quiet, t.earlier.Quiet)
	}
	stored.Seen = t.earlier.Seen.With(progress.Seen{Rows: p.signs.Rows, Heartbeats: p.signs.Heartbeats, Rewrite: p.signs.Rewrite.UTC(), HardDelete: p.signs.HardDelete.UTC()})
	stored.Table, stored.Since = cmp.Or(report.table, t.earlier.Table), report.since
	return stored
}

func (r *recorder) isShared() bool {
	store := r.store
	if both, ok := quota.As[*quota.Switch](store); ok {
		store = both.Stores()[0]
	}
	_, isRedis := quota.As[*quota.RedisStore](store)
	return isRedis
}

// repairs returns those that are due in the partitions that are assigned.
func (r *recorder) repairs(positions map[int32]position) map[int32]*repair {
	r.mu.Lock()
	defer r.mu.Unlock()
	due := map[int32]*repair{}
	for partition, t := range r.tracks {
		if t.repair != nil && t.assignment == positions[partition].assignment {
			due[partition] = t.repair
		}
	}
	return due
}

// repaired ends a repair, unless the store has lost counts again meanwhile.
func (r *recorder) repaired(partition int32, done *repair) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if t := r.tracks[partition]; t != nil && t.repair == done {
		t.repair = nil
	}
}
