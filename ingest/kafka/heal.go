package kafka

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/progress"
)

// A span is the offsets of a partition from one up to, and without, another.
type span struct{ from, until int64 }

// heal counts again what the store may have lost. New messages wait meanwhile, and the
// group's commits stay where they are.
func (s *session) heal(ctx context.Context) error {
	positions := s.offsets.snapshot()
	repairs := s.recorder.repairs(positions)
	if len(repairs) == 0 {
		return nil
	}
	spans, whole := map[int32]span{}, time.Now()
	rewound := map[int32]position{} // for findGaps
	for partition, r := range repairs {
		p := positions[partition]
		from, err := s.healableFrom(ctx, partition, r, p)
		if err != nil { // The next call tries again.
			s.warn("kafka does not answer", "error", err)
			return nil
		}
		if from < p.next.Offset {
			spans[partition] = span{from, p.next.Offset}
			rewound[partition] = position{next: kgo.EpochOffset{Offset: from}, bookmark: bookmark{Sent: r.record.Sent}}
			whole = progress.Earlier(whole, r.whole)
		}
	}
	if len(spans) > 0 {
		s.log.Warn("quota: the store may have lost counts, so their messages are read again", "partitions", slices.Sorted(maps.Keys(spans)), "since", whole)
	}

	before := s.in.Counts().Events
	complete, err := s.readSpans(ctx, spans, kgo.ReadCommitted(), func(fetches kgo.Fetches) (goOn bool, err error) {
		if !maps.Equal(repairs, s.recorder.repairs(s.offsets.snapshot())) {
			return false, nil
		}
		s.findGaps(ctx, fetches, rewound)
		records := slices.DeleteFunc(fetches.Records(), func(r *kgo.Record) bool { return r.Offset >= spans[r.Partition].until })
		return true, s.in.Recount(ctx, deliveries(records, nil), whole)
	})
	if !complete || err != nil {
		return err
	}
	s.noteCounts()
	for partition, r := range repairs {
		s.recorder.repaired(partition, r)
	}
	if len(spans) > 0 {
		s.log.Info("quota: the messages have been read again", "events_put_back", s.in.Counts().Events-before)
	}
	return nil
}

// healableFrom returns the first offset that is safe to count again, and reports those
// before it as lost.
func (s *session) healableFrom(ctx context.Context, partition int32, r *repair, p position) (int64, error) {
	from, until := r.record.Offset, p.next.Offset
	if from >= until {
		return until, nil
	}
	giveUp := func(upTo int64, sent time.Time, why string) {
		s.in.ReportStoreLoss(fmt.Sprintf("the store has gone back in partition %d of topic %s, and %s", partition, s.topic.name, why), upTo-from, r.record.Sent, sent)
		r.record.Offset = upTo // so that another try does not report them again
	}
	if why := s.obstacle(r); why != "" {
		giveUp(until, p.Sent, why)
		return until, nil
	}

	// A message has counted after it was sent, and after the record before it was written.
	// If either is recent, the store would still have its id and the mark of any correction.
	// A tenth of that time is left for the reading, and for clocks that differ.
	memory := min(s.in.Client().IDWindow(), quota.CorrectionMemory)
	horizon := time.Now().Add(-memory + memory/10)
	asking, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	topic := s.topic.only(partition)
	if r.record.Written.Before(horizon) {
		recent, err := topic.offsetsAt(asking, horizon.UnixMilli())
		if err != nil {
			return 0, err
		}
		first, found := recent[partition]
		if !found || first > until {
			first = until
		}
		if first > from {
			giveUp(first, progress.Earlier(horizon, p.Sent), "the ids of those messages have expired")
			from = first
		}
	}
	starts, err := topic.offsetsAt(asking, logStart)
	if first := min(starts[partition], until); err == nil && first > from {
		giveUp(first, p.Sent, "those messages have passed the topic's retention")
		from = first
	}
	return from, err
}

// obstacle returns why nothing can be counted again, or "".
func (s *session) obstacle(r *repair) string {
	if !r.record.Rules.Equal(s.recorder.own.Rules) {
		return "those messages were counted by other rules"
	}
	// A sync would add the other store's counts on top.
	if both, ok := quota.As[*quota.Switch](s.in.Client().Store()); ok {
		return both.Status().Stale
	}
	return ""
}

// readSpans passes visit the messages of the spans, and maybe some later ones, through a
// client outside the group. It stops early if visit says so or nothing comes for a while.
func (s *session) readSpans(ctx context.Context, spans map[int32]span, isolation kgo.IsolationLevel, visit func(kgo.Fetches) (bool, error)) (complete bool, err error) {
	if len(spans) == 0 {
		return true, nil
	}
	starts, left := map[int32]kgo.Offset{}, maps.Clone(spans)
	for partition, sp := range spans {
		starts[partition] = kgo.NewOffset().At(sp.from)
	}
	client, err := kgo.NewClient(append(s.readerOptions(starts), kgo.FetchIsolationLevel(isolation))...)
	if err != nil {
		return false, fmt.Errorf("%w: kafka: %w", quota.ErrInvalid, err)
	}
	defer client.Close()
	for len(left) > 0 {
		waiting, cancel := context.WithTimeout(ctx, requestTimeout)
		fetches := client.PollRecords(waiting, 8*pollRecords)
		cancel()
		if fetches.NumRecords() == 0 {
			if ctx.Err() == nil {
				s.warn("kafka fails to deliver messages again", "topic", s.topic.name, "error", fetches.Err())
			}
			return false, nil
		}
		if goOn, err := visit(fetches); !goOn || err != nil {
			return false, err
		}
		fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
			if n := len(fetched.Records); n > 0 && fetched.Records[n-1].Offset+1 >= spans[fetched.Partition].until {
				delete(left, fetched.Partition)
				client.RemoveConsumePartitions(map[string][]int32{s.topic.name: {fetched.Partition}})
			}
		})
	}
	return true, nil
}
