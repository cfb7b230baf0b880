package kafka

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/progress"
)

const unknownOffset = -1

// A bookmark is what the next run needs to know besides an offset. It is kept as
// JSON in the metadata of the commit.
type bookmark struct {
	// Sent is the time of the last message that was read.
	Sent time.Time `json:"sent,omitzero"`
	// Since is where the group started, for partitions that have no commit yet.
	Since time.Time `json:"since,omitzero"`
	// Table is the first whose changes counted.
	Table string `json:"table,omitempty"`
	voucher
}

// An assignment is how a partition stood when it came to this consumer. It never changes.
type assignment struct {
	offset int64
	at     time.Time
	voucher
}

// A position is how far a partition has been dealt with.
type position struct {
	next kgo.EpochOffset
	bookmark
	committed bool

	assignment *assignment
	signs      ingest.Signs
	watch
}

func (p *position) assignedNow() *position {
	p.assignment = &assignment{p.next.Offset, time.Now().UTC(), p.voucher}
	return p
}

func committed(offset int64, epoch int32, metadata *string) *position {
	p := &position{next: kgo.EpochOffset{Epoch: epoch, Offset: offset}, committed: true}
	if metadata != nil && json.Unmarshal([]byte(*metadata), &p.bookmark) != nil { // Other programs put other things there.
		p.bookmark = bookmark{}
	}
	return p
}

// offsets holds the position in each partition that is assigned, and commits them.
// The client's own commits cannot carry a bookmark, cover a partition that has had
// no message, or follow a log that was cut back.
type offsets struct {
	topic string
	since time.Time
	// starts has where the group begins in a partition without a commit.
	starts map[int32]int64
	// resumed comes before that, and has the store's record of the same topic and rules.
	resumed map[int32]progress.Position

	committing sync.Mutex // so that no commit outlasts its partition

	mu        sync.Mutex
	positions map[int32]*position
	released  bool // whether commits may be made
	table     string
	// inherited has the tables of the bookmarks that came with partitions.
	inherited []string
}

func (o *offsets) start(partition int32) *position {
	if p, found := o.resumed[partition]; found {
		return &position{
			next:     kgo.EpochOffset{Epoch: -1, Offset: p.Offset},
			bookmark: bookmark{Sent: p.Sent, Table: p.Table, voucher: voucher{Origin: p.Origin, Whole: p.Written}},
		}
	}
	offset, known := o.starts[partition]
	if !known {
		offset = unknownOffset
	}
	return &position{next: kgo.EpochOffset{Epoch: -1, Offset: offset}, bookmark: bookmark{Sent: o.since}}
}

func (o *offsets) assign(response *kmsg.OffsetFetchResponse) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, group := range response.Groups {
		for _, topic := range group.Topics {
			for _, p := range topic.Partitions {
				position := o.start(p.Partition)
				if p.Offset >= 0 {
					position = committed(p.Offset, p.LeaderEpoch, p.Metadata)
				}
				o.positions[p.Partition] = position.assignedNow()
				if position.Table != "" && !slices.Contains(o.inherited, position.Table) {
					o.inherited = append(o.inherited, position.Table)
				}
			}
		}
	}
}

// resume has the client start from the store's record in the partitions without a commit.
func (o *offsets) resume(fetchFrom map[int32]kgo.Offset) {
	o.each(func(partition int32, p *position) {
		_, isNew := fetchFrom[partition]
		if _, recorded := o.resumed[partition]; isNew && recorded && !p.committed {
			fetchFrom[partition] = kgo.NewOffset().At(p.next.Offset).WithEpoch(-1)
		}
	})
}

// each lets change alter the positions.
func (o *offsets) each(change func(int32, *position)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for partition, p := range o.positions {
		change(partition, p)
	}
}

// takeTables returns the tables that have been inherited since the last call.
func (o *offsets) takeTables() (tables []string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	tables, o.inherited = o.inherited, nil
	return tables
}

func (o *offsets) drop(partitions []int32) {
	o.committing.Lock()
	defer o.committing.Unlock()
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, partition := range partitions {
		delete(o.positions, partition)
	}
}

func (o *offsets) snapshot() map[int32]position {
	o.mu.Lock()
	defer o.mu.Unlock()
	positions := make(map[int32]position, len(o.positions))
	for partition, p := range o.positions {
		positions[partition] = *p
	}
	return positions
}

// A step is some messages of a partition that have been dealt with.
type step struct {
	first int64
	next  kgo.EpochOffset
	sent  time.Time
	signs ingest.Signs
}

func (o *offsets) advance(partition int32, s step) {
	o.mu.Lock()
	defer o.mu.Unlock()
	p := o.positions[partition]
	if p == nil {
		return
	}
	if p.next.Offset == unknownOffset { // Only now is it known where the client has started.
		p.next.Offset = s.first
		p.assignedNow()
	}
	p.next, p.Sent, p.committed = s.next, s.sent.UTC(), false
	if s.signs.Through.IsZero() {
		s.signs.Through = p.signs.Through
	} else if s.signs.Through.Before(p.quiet.Add(-progress.QuietFor)) {
		p.quiet = time.Time{} // The silence was that of a connector which had stopped.
	}
	p.signs = s.signs
}

// release allows commits, and gives the table to note in them.
func (o *offsets) release(table string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.released, o.table = true, table
}

func (o *offsets) report() report {
	r := report{taken: time.Now().UTC(), positions: o.snapshot(), since: o.since}
	o.mu.Lock()
	defer o.mu.Unlock()
	r.counted, r.table = o.released, o.table
	return r
}

// commit is for the holder of o.committing.
func (o *offsets) commit(ctx context.Context, client *kgo.Client, r report, vouchers map[int32]voucher) (err error) {
	positions := maps.Clone(r.positions)
	maps.DeleteFunc(positions, func(_ int32, p position) bool { return p.committed || p.next.Offset == unknownOffset })
	if !r.counted || len(positions) == 0 {
		return nil
	}

	next := map[int32]kgo.EpochOffset{}
	for partition, p := range positions {
		next[partition] = p.next
	}
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	ctx = kgo.PreCommitFnContext(ctx, func(request *kmsg.OffsetCommitRequest) error {
		for _, topic := range request.Topics {
			for i, p := range topic.Partitions {
				metadata, err := json.Marshal(bookmark{positions[p.Partition].Sent, o.since, r.table, vouchers[p.Partition]})
				if err != nil {
					return err
				}
				topic.Partitions[i].Metadata = new(string(metadata))
			}
		}
		return nil
	})
	client.CommitOffsetsSync(ctx, map[string]map[int32]kgo.EpochOffset{o.topic: next},
		func(_ *kgo.Client, _ *kmsg.OffsetCommitRequest, response *kmsg.OffsetCommitResponse, failure error) {
			if err = failure; err == nil {
				err = o.confirm(response, next)
			}
		})
	if errors.Is(err, kerr.RebalanceInProgress) { // The next try comes after it.
		return nil
	}
	return err
}

func (o *offsets) confirm(response *kmsg.OffsetCommitResponse, sent map[int32]kgo.EpochOffset) (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, topic := range response.Topics {
		for _, answer := range topic.Partitions {
			err = cmp.Or(err, kerr.ErrorForCode(answer.ErrorCode))
			if p := o.positions[answer.Partition]; p != nil && answer.ErrorCode == 0 && p.next == sent[answer.Partition] {
				p.committed = true
			}
		}
	}
	return err
}
