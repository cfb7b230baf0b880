// Package kafka feeds an [ingest.Ingester] from a Kafka topic. It is apart so
// that programs which read only files do not compile a Kafka client.
package kafka

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/sasl"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/progress"
)

const (
	fetchBytes      = 8 << 20
	decompressBytes = 128 << 20
	requestTimeout  = 15 * time.Second
	commitTimeout   = 5 * time.Second
	// sessionTimeout is how long a killed consumer keeps its partitions.
	sessionTimeout = 10 * time.Second
	// rewind is how far back to read again when a broker has lost data. The whole
	// log would hold messages whose ids the store has forgotten.
	rewind = 10 * time.Minute
)

// Options configure [Consume]. The zero value works.
type Options struct {
	// Group shares the partitions among its consumers. Default "quota".
	Group string
	// Since starts a new group at the messages of this time. By default it starts where
	// the store has counted up to by the same rules, or else at the oldest. A time that
	// has not come yet is refused.
	Since time.Time
	TLS   *tls.Config
	SASL  sasl.Mechanism
	// Client holds further options for franz-go. They cannot change when offsets
	// are committed.
	Client []kgo.Opt
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
	// Trial reads from the group's offsets without joining it or committing. It is
	// for a store that does not last.
	Trial bool
	// OnLag is told every 5 seconds how many offsets are yet to be dealt with, in
	// each assigned partition whose broker answers. A trial does not call it.
	OnLag func(byPartition map[int32]int64)
	// OnCounted is told about every second the source time up to which all assigned
	// partitions have been counted, or zero if there are none. A trial does not call it.
	OnCounted func(upTo time.Time)
}

// Consume counts the messages of a topic until ctx ends. It then finishes the
// batch in hand, commits, leaves the group and returns nil. opts may be nil.
//
// An offset is committed only once its message has been counted, skipped or
// given to [ingest.Options.OnReject]. While the store is down, Consume waits and
// fetches no more. What comes again after a crash or a rebalance has the same
// ids, so it counts once.
//
// Nothing is committed until one message has counted, so that wrong options use up
// none. With [ingest.Options.DryRun], Consume is a trial that returns at the end of
// the topic.
//
// In a [quota.ProgressStore], Consume records how far it has counted, and by which
// rules. If the store goes back in time, Consume reads the lost messages again.
//
// Messages that retention or compaction removed before they were read are logged, as
// are those that the store has lost and that are not safe to count again. Consume goes
// on, and when it ends it returns them as an [*ingest.Loss].
func Consume(ctx context.Context, in *ingest.Ingester, brokers []string, topic string, opts *Options) error {
	if in == nil || len(brokers) == 0 || topic == "" {
		return fmt.Errorf("%w: an ingester, a broker and a topic are needed", quota.ErrInvalid)
	}
	var o Options
	if opts != nil {
		o = *opts
	}
	o.Group, o.Logger = cmp.Or(o.Group, "quota"), cmp.Or(o.Logger, slog.Default())
	admin, err := kgo.NewClient(o.client(brokers, kgo.ConsumerGroup(o.Group))...)
	if err != nil {
		return fmt.Errorf("%w: kafka: %w", quota.ErrInvalid, err)
	}
	defer admin.Close()

	s := &session{in: in, log: o.Logger, trial: o.Trial || in.Summary().DryRun, countedBefore: countedBy(in), warned: map[string]time.Time{}}
	s.readerOptions = func(from map[int32]kgo.Offset) []kgo.Opt {
		return o.client(brokers, kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{topic: from}))
	}
	switch err = s.prepare(ctx, admin, topic, o); {
	case err != nil:
		err = fmt.Errorf("kafka: %w", err)
	case s.trial:
		err = s.try(ctx)
	default:
		err = s.join(ctx, brokers, o)
	}
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		err = nil
	}
	if lost := in.Summary().Lost; lost != nil {
		return errors.Join(err, lost)
	}
	return err
}

// client returns the options that the caller's can change, and then the caller's.
func (o Options) client(brokers []string, more ...kgo.Opt) []kgo.Opt {
	opts := append([]kgo.Opt{
		kgo.SeedBrokers(brokers...),
		kgo.ClientID("quota"),
		kgo.ConsumeStartOffset(kgo.NewOffset().AtStart()),
		kgo.ConsumeResetOffset(kgo.RewindOffset(rewind)),
		kgo.SessionTimeout(sessionTimeout),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(), // or their offsets would look lost
		kgo.FetchMaxBytes(fetchBytes),
		kgo.MaxDecompressBatchBytes(decompressBytes),
		kgo.AutoCommitInterval(time.Second),
	}, more...)
	if o.TLS != nil {
		opts = append(opts, kgo.DialTLSConfig(o.TLS))
	}
	if o.SASL != nil {
		opts = append(opts, kgo.SASL(o.SASL))
	}
	return append(opts, o.Client...)
}

// prepare learns about the topic, and takes up what the group's earlier runs left.
func (s *session) prepare(ctx context.Context, admin *kgo.Client, topic string, o Options) (err error) {
	asking, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if s.topic, err = describe(asking, admin, topic, o.TLS != nil); err != nil {
		return err
	}
	if s.topic.compacted {
		s.warn("the topic is compacted, which removes changes that are not read in time: set cleanup.policy=delete", "topic", topic)
	}
	group, _ := admin.OptValue(kgo.ConsumerGroup).(string)
	var record *progress.Record
	if !s.trial {
		s.recorder = newRecorder(s, group)
		if record, err = s.recorder.begin(ctx); err != nil {
			return err
		}
	}

	ctx, cancel = context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	commits, err := s.topic.commits(ctx, group)
	if err != nil {
		return err
	}
	if len(commits) == 0 && o.Since.After(time.Now()) { // The group would start at the end, and count what comes before it.
		return fmt.Errorf("%w: since is %s, which has not come yet: check its zone, or start then", quota.ErrInvalid, o.Since.Format(time.RFC3339))
	}
	s.offsets = &offsets{topic: topic, since: o.Since.UTC(), positions: map[int32]*position{}}
	for _, p := range commits {
		if !p.Since.IsZero() {
			s.offsets.since = p.Since
		}
		if p.Table != "" {
			err = cmp.Or(err, s.in.ExpectTable(p.Table))
		}
	}
	if admin.OptValue(kgo.ConsumeStartOffset) == kgo.NewOffset().AtStart() {
		s.resume(record, commits, o.Since)
		s.offsets.starts = s.findStarts(ctx)
		s.checkStarts(ctx, commits)
	}
	if s.trial && err == nil {
		err = s.prepareTrial(ctx, commits)
	}
	s.log.Info("quota: consuming from kafka", "topic", topic, "group", group)
	return err
}

// resume starts the partitions without a commit where the store has counted up to.
func (s *session) resume(record *progress.Record, commits map[int32]*position, since time.Time) {
	if record == nil || len(commits) >= len(s.topic.partitions) {
		return
	}
	resumed := map[int32]progress.Position{}
	for _, partition := range s.topic.partitions {
		if p, found := record.Furthest(s.topic.identity(), partition, s.recorder.hasSameRules); found && commits[partition] == nil {
			resumed[partition] = p
		}
	}
	switch {
	case len(resumed) > 0 && since.IsZero():
		s.offsets.resumed = resumed
		for _, p := range resumed {
			s.offsets.since = cmp.Or(s.offsets.since, p.Since)
		}
		s.log.Info("quota: the group has no offsets, so it starts where the store has counted up to", "partitions", slices.Sorted(maps.Keys(resumed)))
	case len(resumed) > 0:
		s.warn("the group starts at its since, though the store has counted this topic: what is read again after the id window counts twice")
	case len(commits) == 0 && slices.ContainsFunc(record.Positions, func(p progress.Position) bool { return p.Topic == s.topic.identity() }):
		s.warn("the store has counted this topic by other rules, which quota status shows, so the group does not start from there")
	}
}

// findStarts returns none for a partition that does not answer. The client then
// finds its start, and it is committed with its first message.
func (s *session) findStarts(ctx context.Context) map[int32]int64 {
	if s.offsets.since.IsZero() {
		starts, _ := s.topic.offsetsAt(ctx, logStart)
		return starts
	}
	starts, _ := s.topic.offsetsAt(ctx, logEnd)
	later, err := s.topic.offsetsAt(ctx, s.sinceMillis())
	if err != nil {
		return later
	}
	maps.Copy(starts, later)
	return starts
}

// checkStarts warns of partitions without a commit, such as those added during a
// stop, that retention has cut at their start. Nothing tells when the messages
// that are gone were sent, so they are no sure loss.
func (s *session) checkStarts(ctx context.Context, commits map[int32]*position) {
	if len(commits) == 0 && s.offsets.since.IsZero() { // The group begins with whatever is left.
		return
	}
	cut, _ := s.topic.offsetsAt(ctx, logStart)
	maps.DeleteFunc(cut, func(partition int32, oldest int64) bool {
		_, resumed := s.offsets.resumed[partition]
		return commits[partition] != nil || resumed || oldest == 0 || s.offsets.starts[partition] > oldest
	})
	if len(cut) > 0 {
		s.warn("retention has removed messages of partitions that the group has not read: if any was sent after its start or its since, reconcile those days",
			"partitions", slices.Sorted(maps.Keys(cut)))
	}
}

func (s *session) sinceMillis() int64 { return max(s.offsets.since.UnixMilli(), 0) }

func (s *session) startOffset() kgo.Offset {
	if s.offsets.since.IsZero() {
		return kgo.NewOffset().AtStart()
	}
	return kgo.NewOffset().AfterMilli(s.sinceMillis())
}

func (s *session) prepareTrial(ctx context.Context, commits map[int32]*position) (err error) {
	for _, partition := range s.topic.partitions {
		s.offsets.positions[partition] = cmp.Or(commits[partition], s.offsets.start(partition)).assignedNow()
	}
	if s.in.Summary().DryRun {
		s.ends, err = s.topic.offsetsAt(ctx, logEnd)
	} else {
		s.warn("this is a trial, so no offset is committed")
	}
	return err
}

func (s *session) try(ctx context.Context) (err error) {
	from := map[int32]kgo.Offset{}
	for partition, p := range s.offsets.snapshot() {
		if from[partition] = s.startOffset(); p.next.Offset != unknownOffset {
			from[partition] = kgo.NewOffset().At(p.next.Offset)
		}
	}
	if s.client, err = kgo.NewClient(s.readerOptions(from)...); err != nil {
		return fmt.Errorf("%w: kafka: %w", quota.ErrInvalid, err)
	}
	defer s.client.Close()
	return s.run(ctx)
}

func (s *session) join(ctx context.Context, brokers []string, o Options) (err error) {
	opts := o.client(brokers, kgo.ConsumerGroup(o.Group), kgo.ConsumeTopics(s.topic.name), kgo.ConsumeStartOffset(s.startOffset()))
	if s.client, err = kgo.NewClient(append(opts, s.groupOptions()...)...); err != nil {
		return fmt.Errorf("%w: kafka: %w", quota.ErrInvalid, err)
	}
	defer s.leave(ctx)

	var background sync.WaitGroup
	defer background.Wait()
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	every, _ := s.client.OptValue(kgo.AutoCommitInterval).(time.Duration)
	background.Go(func() { repeat(running, every, func() { s.tick(running, o.OnCounted) }) })
	if o.OnLag != nil {
		background.Go(func() { repeat(running, lagEvery, func() { o.OnLag(s.lag(running)) }) })
	}
	if err = s.run(ctx); !s.counted && !o.Since.IsZero() {
		s.warn("no message has counted, so no offset is committed: a new group needs its since again at the next start")
	}
	return err
}

// groupOptions follow the partitions as they come and go, and then call the
// caller's own callbacks, which the topic's client has too.
func (s *session) groupOptions() []kgo.Opt {
	type moved = func(context.Context, *kgo.Client, map[string][]int32)
	fetched, _ := s.topic.client.OptValue(kgo.OnOffsetsFetched).(func(context.Context, *kgo.Client, *kmsg.OffsetFetchResponse) error)
	type starts = map[string]map[int32]kgo.Offset
	adjust, _ := s.topic.client.OptValue(kgo.AdjustFetchOffsetsFn).(func(context.Context, starts) (starts, error))
	revoked, _ := s.topic.client.OptValue(kgo.OnPartitionsRevoked).(moved)
	lost, _ := s.topic.client.OptValue(kgo.OnPartitionsLost).(moved)
	drop := func(commit bool, then moved) moved {
		return func(ctx context.Context, client *kgo.Client, partitions map[string][]int32) {
			if commit {
				s.commit(ctx, client)
			}
			if s.offsets.drop(partitions[s.topic.name]); then != nil {
				then(ctx, client, partitions)
			}
		}
	}
	manual := kgo.DisableAutoCommit()
	if s.topic.client.OptValue(kgo.AutoCommitMarks) == true {
		manual = kgo.AutoCommitMarks() // franz-go refuses both, and nothing is ever marked
	}
	return []kgo.Opt{
		manual,
		// Holding a rebalance until the batch is done keeps two consumers off one
		// message, which plain Redis could only answer with "unknown".
		kgo.BlockRebalanceOnPoll(),
		kgo.OnPartitionsRevoked(drop(true, revoked)),
		kgo.OnPartitionsLost(drop(false, lost)),
		kgo.OnOffsetsFetched(func(ctx context.Context, client *kgo.Client, response *kmsg.OffsetFetchResponse) error {
			if s.offsets.assign(response); fetched != nil {
				return fetched(ctx, client, response)
			}
			return nil
		}),
		kgo.AdjustFetchOffsetsFn(func(ctx context.Context, from starts) (starts, error) {
			s.offsets.resume(from[s.topic.name])
			if adjust != nil {
				return adjust(ctx, from)
			}
			return from, nil
		}),
	}
}

func (s *session) leave(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), requestTimeout)
	defer cancel()
	if err := cmp.Or(s.save(ctx, s.client), s.client.LeaveGroupContext(ctx)); err != nil {
		s.log.Warn("quota: kafka did not confirm the stop, so the last messages may come again", "error", err)
	}
	s.client.CloseAllowingRebalance()
}
