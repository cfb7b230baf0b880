package kafka

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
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
	defer s.client.AllowRebalance()
	g, err := s.gather(ctx, waiting)
	if err == nil && g.records > 0 {
		err = s.count(ctx, g)
	}
	if err != nil {
		return err
	}
	for _, failure := range g.failures {
		if waiting.Err() != nil && errors.Is(failure.Err, waiting.Err()) || ctx.Err() != nil {
			continue
		}
		if err := s.judge(ctx, failure); err != nil {
			return err
		}
	}
	if g.records > 0 {
		return nil
	}
	if <-waiting.Done(); ctx.Err() != nil || time.Since(s.inspected) < inspectEvery {
		return nil
	}
	return s.inspect(ctx)
}

// noteCounts allows commits once a message has counted.
func (s *session) noteCounts() {
	s.counted = s.counted || countedBy(s.in) > s.countedBefore
	if s.counted {
		s.offsets.release(s.in.Table())
	}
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
	report.rejected = s.in.Counts().Rejected > 0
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
