package kafka

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/progress"
)

// The times that stand for the ends of a partition.
const (
	logStart = -2
	logEnd   = -1
)

var startBackoff = pace.Backoff{First: 20 * time.Millisecond, Longest: 2 * time.Second}

// A topicInfo asks the brokers about a topic, through a client that consumes
// nothing.
type topicInfo struct {
	client     *kgo.Client
	cluster    string
	name       string
	id         [16]byte
	partitions []int32
	compacted  bool
	// uncommitted puts the end of a partition after the transactions that are open.
	uncommitted bool
}

func (t *topicInfo) identity() progress.Topic {
	return progress.Topic{Cluster: t.cluster, Name: t.name, ID: base64.RawURLEncoding.EncodeToString(t.id[:])}
}

// only returns a topicInfo that asks about some partitions.
func (t *topicInfo) only(partitions ...int32) *topicInfo {
	return &topicInfo{client: t.client, name: t.name, partitions: partitions}
}

// describe fails for a wrong address, password or topic, on which a consumer would
// wait in silence.
func describe(ctx context.Context, client *kgo.Client, name string, overTLS bool) (*topicInfo, error) {
	if err := client.Ping(ctx); err != nil {
		if op, ok := errors.AsType[*net.OpError](err); overTLS && (!ok || op.Op != "dial") && !strings.Contains(err.Error(), "certificate") {
			err = fmt.Errorf("%w; if the login is right, the port may not speak TLS", err)
		}
		return nil, err
	}
	t := &topicInfo{client: client, name: name}
	meta, cluster, err := t.metadata(ctx)
	if err != nil {
		return nil, fmt.Errorf("topic %q: %w", name, err)
	}
	t.cluster, t.id = cluster, meta.TopicID
	_ = t.learnPolicy(ctx) // a login need not be allowed to read it
	for _, p := range meta.Partitions {
		t.partitions = append(t.partitions, p.Partition)
	}
	return t, nil
}

func (t *topicInfo) metadata(ctx context.Context) (topic kmsg.MetadataResponseTopic, cluster string, err error) {
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &t.name}}
	response, err := request.RequestWith(ctx, t.client)
	if err != nil || len(response.Topics) != 1 {
		return topic, "", err
	}
	if response.ClusterID != nil {
		cluster = *response.ClusterID
	}
	if err = kerr.ErrorForCode(response.Topics[0].ErrorCode); errors.Is(err, kerr.LeaderNotAvailable) {
		err = nil
	}
	return response.Topics[0], cluster, err
}

// learnPolicy sets compacted, and never clears it, as the gaps stay.
func (t *topicInfo) learnPolicy(ctx context.Context) error {
	if t.compacted {
		return nil
	}
	const policy = "cleanup.policy"
	request := kmsg.NewPtrDescribeConfigsRequest()
	request.Resources = []kmsg.DescribeConfigsRequestResource{{ResourceType: kmsg.ConfigResourceTypeTopic, ResourceName: t.name, ConfigNames: []string{policy}}}
	response, err := request.RequestWith(ctx, t.client)
	if err != nil || len(response.Resources) != 1 {
		return err
	}
	t.compacted = slices.ContainsFunc(response.Resources[0].Configs, func(c kmsg.DescribeConfigsResponseResourceConfig) bool {
		return c.Name == policy && c.Value != nil && strings.Contains(*c.Value, "compact")
	})
	return kerr.ErrorForCode(response.Resources[0].ErrorCode)
}

// checkExists returns an error only if the topic is known to be gone.
func (t *topicInfo) checkExists(ctx context.Context) error {
	const advice = "reconcile the days of any messages that it still held"
	switch meta, _, err := t.metadata(ctx); {
	case errors.Is(err, kerr.UnknownTopicOrPartition):
		return fmt.Errorf("kafka: topic %q was deleted: %s: %w", t.name, advice, err)
	case err == nil && meta.TopicID != t.id && meta.TopicID != [16]byte{}:
		return fmt.Errorf("kafka: topic %q was deleted and made anew: %s, and start again", t.name, advice)
	}
	return nil
}

// offsetsAt returns the first offset at or after a time in Unix milliseconds, for
// each partition that has one and answers.
func (t *topicInfo) offsetsAt(ctx context.Context, time int64) (map[int32]int64, error) {
	request := kmsg.NewPtrListOffsetsRequest()
	request.Topics = []kmsg.ListOffsetsRequestTopic{{Topic: t.name}}
	if !t.uncommitted {
		request.IsolationLevel = 1
	}
	for _, partition := range t.partitions {
		p := kmsg.NewListOffsetsRequestTopicPartition()
		p.Partition, p.Timestamp = partition, time
		request.Topics[0].Partitions = append(request.Topics[0].Partitions, p)
	}
	response, err := request.RequestWith(ctx, t.client)
	offsets := map[int32]int64{}
	if response == nil {
		return offsets, err
	}
	for _, topic := range response.Topics {
		for _, p := range topic.Partitions {
			if p.ErrorCode != 0 {
				err = fmt.Errorf("partition %d: %w", p.Partition, kerr.ErrorForCode(p.ErrorCode))
			} else if p.Offset >= 0 {
				offsets[p.Partition] = p.Offset
			}
		}
	}
	return offsets, err
}

// commits returns the positions that a group has committed. It waits for the group's
// coordinator, which a cluster creates only for its first group, and loads after a restart.
func (t *topicInfo) commits(ctx context.Context, group string) (map[int32]*position, error) {
	for backoff := startBackoff; ; {
		commits, err := t.fetchCommits(ctx, group)
		if !kerr.IsRetriable(err) || !backoff.Wait(ctx) {
			return commits, err
		}
	}
}

func (t *topicInfo) fetchCommits(ctx context.Context, group string) (map[int32]*position, error) {
	request := kmsg.NewPtrOffsetFetchRequest()
	request.Group, request.Topics = group, []kmsg.OffsetFetchRequestTopic{{Topic: t.name, Partitions: t.partitions}}
	response, err := request.RequestWith(ctx, t.client)
	if err == nil {
		err = kerr.ErrorForCode(response.ErrorCode)
	}
	if errors.Is(err, kerr.GroupIDNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("group %q: %w", group, err)
	}
	commits := map[int32]*position{}
	for _, topic := range response.Topics {
		for _, p := range topic.Partitions {
			if p.ErrorCode == 0 && p.Offset >= 0 {
				commits[p.Partition] = committed(p.Offset, p.LeaderEpoch, p.Metadata)
			}
		}
	}
	return commits, nil
}
