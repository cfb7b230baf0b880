package kafka

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota/ingest"
)

const (
	// idleAfter is how long a poll waits, and the pause after one that failed.
	idleAfter    = time.Second
	inspectEvery = 10 * time.Second
	warnEvery    = time.Minute
)

// A session is one call of Consume.
type session struct {
	in        *ingest.Ingester
	client    *kgo.Client
	doublings int // of pollRecords
	topic     *topicInfo
	offsets   *offsets
	log       *slog.Logger

	trial bool
	// ends, unless nil, has the offsets at which to stop.
	ends map[int32]int64
	// countedBefore is what the Ingester had counted when the session began.
	countedBefore       int64
	counted             bool
	inspected, lastRead time.Time

	mu     sync.Mutex
	warned map[string]time.Time
}

// warn logs each message at most once a minute.
func (s *session) warn(message string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.warned[message]) >= warnEvery {
		s.warned[message] = time.Now()
		s.log.Warn("quota: "+message, args...)
	}
}

func (s *session) run(ctx context.Context) (err error) {
	for s.lastRead = time.Now(); err == nil && ctx.Err() == nil && !s.finished(); {
		err = s.poll(ctx)
	}
	return err
}

// finished allows for a partition whose last offsets are never delivered.
func (s *session) finished() bool {
	if s.ends == nil {
		return false
	}
	for partition, p := range s.offsets.snapshot() {
		if p.next.Offset < s.ends[partition] {
			return time.Since(s.lastRead) > requestTimeout
		}
	}
	return true
}

func (s *session) poll(ctx context.Context) error {
	waiting, cancel := context.WithTimeout(ctx, idleAfter)
	defer cancel()
	fetches := s.gather(waiting)
	defer s.client.AllowRebalance()

	records := fetches.Records()
	if len(records) > 0 {
		s.findGaps(ctx, fetches)
		if err := s.count(ctx, records); err != nil {
			return err
		}
	}
	for _, failure := range fetches.Errors() {
		if waiting.Err() != nil && errors.Is(failure.Err, waiting.Err()) || ctx.Err() != nil {
			continue
		}
		if err := s.judge(ctx, failure); err != nil {
			return err
		}
	}
	if len(records) > 0 {
		return nil
	}
	if <-waiting.Done(); ctx.Err() != nil || time.Since(s.inspected) < inspectEvery {
		return nil
	}
	return s.inspect(ctx)
}

// gather polls for as long as messages keep coming, up to the size of a group.
func (s *session) gather(ctx context.Context) kgo.Fetches {
	most := pollRecords << s.doublings
	fetches := s.client.PollRecords(ctx, most)
	began, records, size := time.Now(), 0, 0
	for latest := fetches; latest.NumRecords() > 0 && len(latest.Errors()) == 0; fetches = append(fetches, latest...) {
		latest.EachRecord(func(r *kgo.Record) { records, size = records+1, size+len(r.Value) })
		if records >= most || size >= groupBytes || time.Since(began) >= groupTime {
			break
		}
		soon, cancel := context.WithTimeout(ctx, quietAfter)
		latest = s.client.PollRecords(soon, most-records)
		timedOut := soon.Err() != nil && errors.Is(latest.Err0(), soon.Err())
		if cancel(); timedOut {
			break
		}
	}
	return fetches
}

func (s *session) count(ctx context.Context, records []*kgo.Record) error {
	// Another consumer may have chosen the table since this one started.
	for _, table := range s.offsets.takeTables() {
		if err := s.in.ExpectTable(table); err != nil {
			return fmt.Errorf("kafka: %w", err)
		}
	}
	messages, last := make([]ingest.Message, 0, len(records)), map[int32]*kgo.Record{}
	for _, r := range records {
		if last[r.Partition] = r; r.Attrs.IsControl() {
			continue
		}
		// The time sets a message apart from one in an earlier topic of that name.
		source := r.Topic + "/" + strconv.Itoa(int(r.Partition)) + "@" + strconv.FormatInt(r.Offset, 10) + " " + r.Timestamp.UTC().Format(time.RFC3339Nano)
		messages = append(messages, ingest.Message{Source: source, Value: r.Value})
	}
	began := time.Now()
	if err := s.in.Messages(ctx, messages); err != nil {
		return err
	}
	if most := pollRecords << s.doublings; time.Since(began) > quickCount {
		s.doublings = max(s.doublings-1, 0)
	} else if len(records) == most && most < groupRecords {
		s.doublings++
	}
	switch s.counted = s.counted || countedBy(s.in) > s.countedBefore; {
	case s.trial:
	case s.counted:
		s.offsets.release(s.in.Table())
	default:
		s.warn("no message has counted yet, so no offset is committed: check --table, --columns and --where")
	}
	for partition, r := range last {
		s.offsets.advance(partition, kgo.EpochOffset{Epoch: r.LeaderEpoch, Offset: r.Offset + 1}, r.Timestamp)
	}
	s.lastRead = time.Now()
	return nil
}

func countedBy(in *ingest.Ingester) int64 {
	summary := in.Counts()
	return summary.Events + summary.Duplicates
}

// findGaps reports the offsets that the client passed over, of which it tells only
// its logger. An aborted transaction leaves a gap too, which is no loss.
func (s *session) findGaps(ctx context.Context, fetches kgo.Fetches) {
	positions := s.offsets.snapshot()
	compaction := sync.OnceValue(func() string { return s.compaction(ctx) })
	fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
		p, assigned := positions[fetched.Partition]
		for _, r := range fetched.Records {
			switch next := p.next.Offset; {
			case !assigned, next == unknownOffset, r.Offset == next:
			case r.Offset < next:
				s.reportLoss("was cut back, and is read again", r.Partition, 0, r.Timestamp, time.Now())
			case fetched.LogStartOffset > next:
				s.reportLoss("has passed its retention", r.Partition, min(r.Offset, fetched.LogStartOffset)-next, p.Sent, r.Timestamp)
			case !r.Attrs.IsTransactional() && compaction() != "":
				s.reportLoss(compaction(), r.Partition, r.Offset-next, p.Sent, r.Timestamp)
			}
			p.next.Offset, p.Sent = r.Offset+1, r.Timestamp
		}
		positions[fetched.Partition] = p
	})
}

// compaction returns the cause of a gap, or "" if the topic is surely not compacted.
// It asks again, as the policy can change while a consumer runs.
func (s *session) compaction(ctx context.Context) (cause string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), commitTimeout)
	defer cancel()
	switch err := s.topic.learnPolicy(ctx); {
	case s.topic.compacted:
		return "was compacted"
	case err != nil:
		return "has a gap, as after compaction, and its cleanup.policy cannot be read: " + err.Error()
	}
	return ""
}

func (s *session) reportLoss(cause string, partition int32, messages int64, from, to time.Time) {
	s.in.ReportLoss(fmt.Sprintf("partition %d of topic %s %s", partition, s.topic.name, cause), messages, from, to)
}

// judge returns an error from a poll if the client cannot get past it. It rejoins a
// group that dropped it, and moves on from data that the broker lost.
func (s *session) judge(ctx context.Context, failure kgo.FetchError) error {
	err := failure.Err
	if lost, ok := errors.AsType[*kgo.ErrDataLoss](err); ok {
		sent := s.offsets.snapshot()[lost.Partition].Sent
		if !sent.IsZero() {
			sent = sent.Add(-rewind)
		}
		s.reportLoss("lost its end in a failover", lost.Partition, 0, sent, time.Now())
		return nil
	}
	if errors.Is(err, kerr.UnknownTopicID) || errors.Is(err, kerr.UnknownTopicOrPartition) {
		if err := s.inspect(ctx); err != nil {
			return err
		}
	}
	_, dropped := errors.AsType[*kgo.ErrGroupSession](err)
	if !dropped && !kerr.IsRetriable(err) || errors.Is(err, kerr.GroupAuthorizationFailed) || errors.Is(err, kerr.SaslAuthenticationFailed) ||
		errors.Is(err, kerr.InvalidSessionTimeout) || errors.Is(err, kerr.InconsistentGroupProtocol) {
		return fmt.Errorf("kafka: %w", err)
	}
	s.warn("kafka fails to deliver", "topic", s.topic.name, "partition", failure.Partition, "error", err)
	return nil
}

// inspect looks for what makes a topic seem quiet: that it is gone, that its
// brokers are, or that retention has left nothing after a position.
func (s *session) inspect(ctx context.Context) error {
	asking, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	if err := s.topic.checkExists(asking); err != nil {
		return err
	}
	positions := s.offsets.snapshot()
	starts, err := s.topic.offsetsAt(asking, logStart)
	ends, errEnds := s.topic.offsetsAt(asking, logEnd)
	if err = errors.Join(err, errEnds); err != nil && ctx.Err() == nil {
		s.warn("kafka does not answer", "error", err)
	}
	for partition, p := range positions {
		if start, next := starts[partition], p.next.Offset; next != unknownOffset && next < start && start == ends[partition] {
			s.reportLoss("has passed its retention", partition, start-next, p.Sent, time.Now())
			s.offsets.advance(partition, kgo.EpochOffset{Epoch: -1, Offset: start}, p.Sent)
		}
	}
	if len(positions) > 0 { // Or else the group has not been joined yet.
		s.inspected = time.Now()
	}
	return nil
}

// repeat calls f at each interval, until ctx ends.
func repeat(ctx context.Context, interval time.Duration, f func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			f()
		}
	}
}

func (s *session) commit(ctx context.Context, client *kgo.Client) {
	if err := s.offsets.commit(ctx, client); err != nil {
		s.warn("kafka does not take the commit of offsets, so messages will come again, and count again after the id window", "error", err)
	}
}
