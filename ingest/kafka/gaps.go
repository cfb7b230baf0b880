package kafka

import (
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// A gap is offsets that the client has passed over, of which it tells only its logger.
type gap struct {
	span
	// The messages around it were sent at these times.
	after, before time.Time
	// aborted is how many of its offsets are still in the log, in aborted transactions.
	aborted int64
}

// findGaps reports the offsets that are lost between the positions and the fetched
// messages, and moves the positions on.
func (s *session) findGaps(ctx context.Context, fetches kgo.Fetches, positions map[int32]position) {
	gaps := map[int32][]gap{}
	fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
		p, assigned := positions[fetched.Partition]
		if !assigned {
			return
		}
		for _, r := range fetched.Records {
			switch next := p.next.Offset; {
			case next == unknownOffset, r.Offset == next:
			case r.Offset < next:
				s.reportLoss("was cut back, and is read again", r.Partition, 0, r.Timestamp, time.Now())
			case fetched.LogStartOffset > next:
				s.reportLoss("has passed its retention", r.Partition, min(r.Offset, fetched.LogStartOffset)-next, p.Sent, r.Timestamp)
			default:
				gaps[r.Partition] = append(gaps[r.Partition], gap{span: span{next, r.Offset}, after: p.Sent, before: r.Timestamp})
			}
			p.next.Offset, p.Sent = r.Offset+1, r.Timestamp
		}
		positions[fetched.Partition] = p
	})
	if len(gaps) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), requestTimeout)
	defer cancel()
	cause := s.compaction(ctx)
	if cause == "" {
		return
	}
	s.findAborted(ctx, gaps)
	for partition, found := range gaps {
		for _, g := range found {
			if missing := g.until - g.from - g.aborted; missing > 0 {
				s.reportLoss(cause, partition, missing, g.after, g.before)
			}
		}
	}
}

// compaction returns the cause of a gap, or "" if the topic is surely not compacted.
// It asks again, as the policy can change while a consumer runs.
func (s *session) compaction(ctx context.Context) (cause string) {
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	switch err := s.topic.learnPolicy(ctx); {
	case s.topic.compacted:
		return "was compacted"
	case err != nil:
		return "has a gap, as after compaction, and its cleanup.policy cannot be read: " + err.Error()
	}
	return ""
}

// findAborted reads the gaps again, without leaving out what was not committed. What
// it fails to read stays a loss.
func (s *session) findAborted(ctx context.Context, gaps map[int32][]gap) {
	spans, ahead := map[int32]span{}, map[int32][]gap{}
	for partition, found := range gaps {
		spans[partition], ahead[partition] = span{found[0].from, found[len(found)-1].until}, found
	}
	_, _ = s.readSpans(ctx, spans, kgo.ReadUncommitted(), func(fetches kgo.Fetches) (bool, error) {
		fetches.EachRecord(func(r *kgo.Record) {
			rest := ahead[r.Partition]
			for len(rest) > 0 && rest[0].until <= r.Offset {
				rest = rest[1:]
			}
			if len(rest) > 0 && rest[0].from <= r.Offset {
				rest[0].aborted++
			}
			ahead[r.Partition] = rest
		})
		return true, nil
	})
}

func (s *session) reportLoss(cause string, partition int32, messages int64, from, to time.Time) {
	s.in.ReportLoss(fmt.Sprintf("partition %d of topic %s %s", partition, s.topic.name, cause), messages, from, to)
}
