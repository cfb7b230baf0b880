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
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/sasl"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
)

const (
	pollRecords     = 2048
	fetchBytes      = 8 << 20
	decompressBytes = 128 << 20
	requestTimeout  = 15 * time.Second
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
	// Since starts a new group at the messages of this time. Default the oldest.
	Since time.Time
	TLS   *tls.Config
	SASL  sasl.Mechanism
	// Client holds further options for franz-go. They cannot change when offsets
	// are committed.
	Client []kgo.Opt
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// Consume counts the messages of a topic until ctx ends. It then finishes the
// batch in hand, commits, leaves the group and returns nil. opts may be nil.
//
// An offset is committed only once its message has been counted, skipped or
// given to [ingest.Options.OnReject]. While the store is down, Consume waits and
// fetches no more. What comes again after a crash or a rebalance has the same
// ids, so it counts once.
func Consume(ctx context.Context, in *ingest.Ingester, brokers []string, topic string, opts *Options) error {
	if in == nil || len(brokers) == 0 || topic == "" {
		return fmt.Errorf("%w: an ingester, a broker and a topic are needed", quota.ErrInvalid)
	}
	var o Options
	if opts != nil {
		o = *opts
	}
	o.Group, o.Logger = cmp.Or(o.Group, "quota"), cmp.Or(o.Logger, slog.Default())
	client, err := kgo.NewClient(o.client(brokers, topic)...)
	if err != nil {
		return fmt.Errorf("%w: kafka: %w", quota.ErrInvalid, err)
	}
	defer leave(ctx, client, o.Logger)

	if err = checkTopic(ctx, client, topic); err == nil {
		o.Logger.Info("quota: consuming from kafka", "topic", topic, "group", o.Group)
	}
	for err == nil && ctx.Err() == nil {
		err = consumeBatch(ctx, client, in, o.Logger)
	}
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}

func (o Options) client(brokers []string, topic string) []kgo.Opt {
	start := kgo.NewOffset().AtStart()
	if !o.Since.IsZero() {
		start = start.AfterMilli(max(o.Since.UnixMilli(), 0))
	}
	opts := []kgo.Opt{
		kgo.SeedBrokers(brokers...),
		kgo.ClientID("quota"),
		kgo.ConsumerGroup(o.Group),
		kgo.ConsumeTopics(topic),
		kgo.ConsumeStartOffset(start),
		kgo.ConsumeResetOffset(kgo.RewindOffset(rewind)),
		kgo.SessionTimeout(sessionTimeout),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.FetchMaxBytes(fetchBytes),
		kgo.MaxDecompressBatchBytes(decompressBytes),
		kgo.AutoCommitInterval(time.Second),
	}
	if o.TLS != nil {
		opts = append(opts, kgo.DialTLSConfig(o.TLS))
	}
	if o.SASL != nil {
		opts = append(opts, kgo.SASL(o.SASL))
	}
	// Holding a rebalance until the batch is marked keeps two consumers off one
	// message, which plain Redis could only answer with "unknown".
	return append(append(opts, o.Client...), kgo.AutoCommitMarks(), kgo.BlockRebalanceOnPoll())
}

// checkTopic fails for a wrong address, password or topic, on which the client
// would wait in silence.
func checkTopic(ctx context.Context, client *kgo.Client, topic string) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if err := client.Ping(ctx); err != nil {
		return fmt.Errorf("kafka: %w", err)
	}
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &topic}}
	response, err := request.RequestWith(ctx, client)
	if err == nil && len(response.Topics) == 1 {
		err = kerr.ErrorForCode(response.Topics[0].ErrorCode)
	}
	if err != nil && !errors.Is(err, kerr.LeaderNotAvailable) {
		return fmt.Errorf("kafka: topic %q: %w", topic, err)
	}
	return nil
}

func consumeBatch(ctx context.Context, client *kgo.Client, in *ingest.Ingester, logger *slog.Logger) error {
	fetches := client.PollRecords(ctx, pollRecords)
	defer client.AllowRebalance()

	records := fetches.Records()
	messages := make([]ingest.Message, len(records))
	for i, r := range records {
		// The time sets a message apart from one in an earlier topic of that name.
		source := r.Topic + "/" + strconv.Itoa(int(r.Partition)) + "@" + strconv.FormatInt(r.Offset, 10) + " " + r.Timestamp.UTC().Format(time.RFC3339Nano)
		messages[i] = ingest.Message{Source: source, Value: r.Value}
	}
	if err := in.Messages(ctx, messages); err != nil {
		return err
	}
	client.MarkCommitRecords(records...)

	for _, failure := range fetches.Errors() {
		switch {
		case ctx.Err() != nil:
		case isFatal(failure.Err):
			return fmt.Errorf("kafka: %w", failure.Err)
		default:
			logger.Warn("quota: kafka", "topic", failure.Topic, "partition", failure.Partition, "error", failure.Err)
		}
	}
	return nil
}

// isFatal reports whether the client cannot get past an error from a poll. It
// rejoins a group that dropped it, and moves on from data that the broker lost.
func isFatal(err error) bool {
	if errors.Is(err, kerr.GroupAuthorizationFailed) || errors.Is(err, kerr.SaslAuthenticationFailed) ||
		errors.Is(err, kerr.InvalidSessionTimeout) || errors.Is(err, kerr.InconsistentGroupProtocol) {
		return true
	}
	_, dropped := errors.AsType[*kgo.ErrGroupSession](err)
	_, lost := errors.AsType[*kgo.ErrDataLoss](err)
	return !dropped && !lost && !kerr.IsRetriable(err)
}

func leave(ctx context.Context, client *kgo.Client, logger *slog.Logger) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), requestTimeout)
	defer cancel()
	if err := cmp.Or(client.CommitMarkedOffsets(ctx), client.LeaveGroupContext(ctx)); err != nil {
		logger.Warn("quota: kafka did not confirm the stop, so the last messages may come again", "error", err)
	}
	client.CloseAllowingRebalance()
}
