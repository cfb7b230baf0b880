package pipelinetest

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/quota/quota/internal/testing/servertest"
)

const (
	consumerUser     = "quota"
	consumerPassword = "s3cret-pw"
)

// Kafka is one broker that is its own controller.
type Kafka struct {
	*Process
	// Addr admits anyone to anything. The consumers of URL have another port, and only
	// the ACLs that docs/pipeline.md lists.
	Addr         string
	consumerAddr string
}

// StartKafka runs a broker until the test ends.
func StartKafka(tb testing.TB) *Kafka {
	tb.Helper()
	installation(tb)
	dir, k, controller := tb.TempDir(), &Kafka{Addr: freeAddr(tb), consumerAddr: freeAddr(tb)}, freeAddr(tb)
	listeners := "OPEN://" + k.Addr + ",LOGIN://" + k.consumerAddr
	config := Settings{
		"process.roles":                  "broker,controller",
		"node.id":                        "1",
		"controller.quorum.voters":       "1@" + controller,
		"controller.listener.names":      "CONTROLLER",
		"inter.broker.listener.name":     "OPEN",
		"listeners":                      listeners + ",CONTROLLER://" + controller,
		"advertised.listeners":           listeners,
		"listener.security.protocol.map": "OPEN:PLAINTEXT,LOGIN:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT",
		"log.dirs":                       filepath.Join(dir, "data"),

		"sasl.enabled.mechanisms": "PLAIN",
		"listener.name.login.plain.sasl.jaas.config": fmt.Sprintf(
			"org.apache.kafka.common.security.plain.PlainLoginModule required user_%s=%q;", consumerUser, consumerPassword),
		"authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
		"super.users":           "User:ANONYMOUS",

		"offsets.topic.replication.factor":         "1",
		"offsets.topic.num.partitions":             "1",
		"transaction.state.log.replication.factor": "1",
		"transaction.state.log.min.isr":            "1",
		"transaction.state.log.num.partitions":     "1",
		"group.initial.rebalance.delay.ms":         "0",
		"broker.session.timeout.ms":                "6000",
		"broker.heartbeat.interval.ms":             "500",
		"log.retention.ms":                         "-1", // Tests send messages with old times.
		"log.cleaner.backoff.ms":                   "200",
		"log.cleaner.dedupe.buffer.size":           "4194304",
	}.write(tb, dir, "server.properties")

	format := java(tb, "lib", "kafka.tools.StorageTool", "format", "--cluster-id", "cXVvdGEtdGVzdC1rYWZrYQ", "--config", config)
	output, err := exec.CommandContext(tb.Context(), format[0], format[1:]...).CombinedOutput()
	require.NoError(tb, err, "%s", output)
	k.Process = Start(tb, dir, java(tb, "lib", "kafka.Kafka", config)...)
	k.awaitBroker()
	return k
}

func freeAddr(tb testing.TB) string { return "127.0.0.1:" + strconv.Itoa(servertest.FreePort(tb)) }

// Restart starts a killed broker again, with its data.
func (k *Kafka) Restart() {
	k.Process.Restart()
	k.awaitBroker()
}

func (k *Kafka) awaitBroker() {
	k.Await("the broker answers", func() error {
		response, err := ask[*kmsg.MetadataResponse](k, kmsg.NewPtrMetadataRequest())
		if err == nil && len(response.Brokers) == 0 {
			return errors.New("it has not registered")
		}
		return err
	})
}

// ask uses a new client, which has no memory of a broker that was down.
func ask[R kmsg.Response](k *Kafka, request kmsg.Request) (response R, err error) {
	client, err := kgo.NewClient(kgo.SeedBrokers(k.Addr))
	if err != nil {
		return response, err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	answer, err := client.Request(ctx, request)
	response, _ = answer.(R)
	return response, err
}

// A Topic is one of a broker's, with the test that uses it.
type Topic struct {
	Name  string
	kafka *Kafka
	tb    testing.TB
}

// CreateTopic makes a topic that the groups of [Topic.URL] may read.
func (k *Kafka) CreateTopic(tb testing.TB, name string, partitions int32, config Settings) *Topic {
	tb.Helper()
	topic := kmsg.CreateTopicsRequestTopic{Topic: name, NumPartitions: partitions, ReplicationFactor: 1}
	for key, value := range config {
		topic.Configs = append(topic.Configs, kmsg.CreateTopicsRequestTopicConfig{Name: key, Value: &value})
	}
	request := kmsg.NewPtrCreateTopicsRequest()
	request.Topics = append(request.Topics, topic)
	response, err := ask[*kmsg.CreateTopicsResponse](k, request)
	require.NoError(tb, err)
	require.NoError(tb, kerr.ErrorForCode(response.Topics[0].ErrorCode))

	t := &Topic{name, k, tb}
	t.allow(kmsg.ACLResourceTypeTopic, kmsg.ACLResourcePatternTypeLiteral, kmsg.ACLOperationRead)
	t.allow(kmsg.ACLResourceTypeGroup, kmsg.ACLResourcePatternTypePrefixed, kmsg.ACLOperationRead)
	return t
}

// AllowDescribeConfigs lets consumers read the topic's cleanup.policy.
func (t *Topic) AllowDescribeConfigs() {
	t.allow(kmsg.ACLResourceTypeTopic, kmsg.ACLResourcePatternTypeLiteral, kmsg.ACLOperationDescribeConfigs)
}

func (t *Topic) allow(resource kmsg.ACLResourceType, pattern kmsg.ACLResourcePatternType, operation kmsg.ACLOperation) {
	request := kmsg.NewPtrCreateACLsRequest()
	request.Creations = []kmsg.CreateACLsRequestCreation{{
		ResourceType: resource, ResourceName: t.Name, ResourcePatternType: pattern,
		Principal: "User:" + consumerUser, Host: "*", Operation: operation, PermissionType: kmsg.ACLPermissionTypeAllow,
	}}
	response, err := ask[*kmsg.CreateACLsResponse](t.kafka, request)
	require.NoError(t.tb, err)
	require.NoError(t.tb, kerr.ErrorForCode(response.Results[0].ErrorCode))
}

// URL names the topic as quota ingest takes it, for a group whose name starts with the topic's.
func (t *Topic) URL(group string) string {
	return fmt.Sprintf("kafka://%s:%s@%s/%s?sasl=plain&group=%s", consumerUser, consumerPassword, t.kafka.consumerAddr, t.Name, t.group(group))
}

func (t *Topic) group(name string) string { return t.Name + "." + name }

// Client returns one that produces to the topic, and is closed when the test ends.
func (t *Topic) Client(opts ...kgo.Opt) *kgo.Client {
	client, err := kgo.NewClient(append([]kgo.Opt{kgo.SeedBrokers(t.kafka.Addr), kgo.DefaultProduceTopic(t.Name)}, opts...)...)
	require.NoError(t.tb, err)
	t.tb.Cleanup(client.Close)
	return client
}

// DeleteGroup drops a group's offsets, as the broker does a week after its last member.
func (t *Topic) DeleteGroup(group string) {
	request := kmsg.NewPtrDeleteGroupsRequest()
	request.Groups = []string{t.group(group)}
	response, err := ask[*kmsg.DeleteGroupsResponse](t.kafka, request)
	require.NoError(t.tb, err)
	require.NoError(t.tb, kerr.ErrorForCode(response.Groups[0].ErrorCode))
}

// DeleteBefore removes the start of a partition, as retention does.
func (t *Topic) DeleteBefore(partition int32, offset int64) {
	request := kmsg.NewPtrDeleteRecordsRequest()
	request.Topics = []kmsg.DeleteRecordsRequestTopic{{Topic: t.Name, Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Partition: partition, Offset: offset}}}}
	response, err := ask[*kmsg.DeleteRecordsResponse](t.kafka, request)
	require.NoError(t.tb, err)
	require.NoError(t.tb, kerr.ErrorForCode(response.Topics[0].Partitions[0].ErrorCode))
}

// Await is [Process.Await] of the broker, for the topic's test.
func (t *Topic) Await(what string, check func() error) {
	t.tb.Helper()
	t.kafka.await(t.tb, what, check)
}
