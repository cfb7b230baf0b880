package kafka

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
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
	recorder  *recorder // nil in a trial
	pulse     pulse     // under offsets.committing
	// readerOptions are those of a client that reads from some offsets, outside the group.
	readerOptions func(map[int32]kgo.Offset) []kgo.Opt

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
		if err == nil && !s.trial {
			err = s.heal(ctx)
		}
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
		s.findGaps(ctx, fetches, s.offsets.snapshot())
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
	positions, steps := s.offsets.snapshot(), map[int32]*step{}
	messages := deliveries(records, func(first, last *kgo.Record) *ingest.Signs {
		if steps[first.Partition] == nil {
			steps[first.Partition] = &step{first: first.Offset, signs: positions[first.Partition].signs}
			steps[first.Partition].signs.Through = time.Time{} // It may move on meanwhile.
		}
		st := steps[first.Partition]
		st.next, st.sent = kgo.EpochOffset{Epoch: last.LeaderEpoch, Offset: last.Offset + 1}, last.Timestamp
		return &st.signs
	})
	began := time.Now()
	if err := s.in.Deliver(ctx, messages); err != nil {
		return err
	}
	if most := pollRecords << s.doublings; time.Since(began) > quickCount {
		s.doublings = max(s.doublings-1, 0)
	} else if len(records) == most && most < groupRecords {
		s.doublings++
	}
	s.noteCounts()
	if !s.counted && !s.trial {
		s.warn("no message has counted yet, so no offset is committed: check --table, --columns and --where")
	}
	for partition, st := range steps {
		s.offsets.advance(partition, *st)
	}
	s.lastRead = time.Now()
	return nil
}

// noteCounts allows commits once a message has counted.
func (s *session) noteCounts() {
	s.counted = s.counted || countedBy(s.in) > s.countedBefore
	if s.counted {
		s.offsets.release(s.in.Table())
	}
}

// deliveries leaves out the markers of transactions. Unless it is nil, signsOf is called for
// each run of records from one partition.
func deliveries(records []*kgo.Record, signsOf func(first, last *kgo.Record) *ingest.Signs) []ingest.Delivery {
	all := make([]ingest.Delivery, 0, len(records))
	for len(records) > 0 {
		n := 1
		for n < len(records) && records[n].Partition == records[0].Partition {
			n++
		}
		var signs *ingest.Signs
		if signsOf != nil {
			signs = signsOf(records[0], records[n-1])
		}
		for _, r := range records[:n] {
			if !r.Attrs.IsControl() {
				all = append(all, ingest.Delivery{Message: ingest.Message{Source: sourceOf(r), Value: r.Value}, Sent: r.Timestamp, KeyChange: changesKey(r), Signs: signs})
			}
		}
		records = records[n:]
	}
	return all
}

// sourceOf has the time, which sets a message apart from one in an earlier topic of that name.
func sourceOf(r *kgo.Record) string {
	return r.Topic + "/" + strconv.Itoa(int(r.Partition)) + "@" + strconv.FormatInt(r.Offset, 10) + " " + r.Timestamp.UTC().Format(time.RFC3339Nano)
}

func changesKey(r *kgo.Record) bool {
	return slices.ContainsFunc(r.Headers, func(h kgo.RecordHeader) bool { return h.Key == "__debezium.oldkey" || h.Key == "__debezium.newkey" })
}

func countedBy(in *ingest.Ingester) int64 {
	summary := in.Counts()
	return summary.Events + summary.Duplicates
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
			s.offsets.advance(partition, step{next: kgo.EpochOffset{Epoch: -1, Offset: start}, sent: p.Sent, signs: p.signs})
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

// save records the positions in the store, and then commits them. A commit that the
// store's record is behind only makes the next consumer read those messages again.
func (s *session) save(ctx context.Context, client *kgo.Client) error {
	s.offsets.committing.Lock()
	defer s.offsets.committing.Unlock()
	report := s.offsets.report()
	vouchers, record := s.recorder.record(ctx, report)
	s.pulse.note(record, s.recorder, report.positions)
	return s.offsets.commit(ctx, client, report, vouchers)
}

// tick is what a consumer does at every interval, also while a batch waits for the store.
func (s *session) tick(ctx context.Context, onCounted func(time.Time)) {
	s.offsets.committing.Lock()
	pulse := s.pulse
	s.offsets.committing.Unlock()
	s.lookAtEnds(ctx, pulse.logTime())
	s.commit(context.WithoutCancel(ctx), s.client)
	if onCounted != nil {
		onCounted(countedUpTo(s.offsets.snapshot(), pulse.beats))
	}
}

func (s *session) commit(ctx context.Context, client *kgo.Client) {
	if err := s.save(ctx, client); err != nil {
		s.warn("kafka does not take the commit of offsets, so messages will come again, and count again after the id window", "error", err)
	}
}
