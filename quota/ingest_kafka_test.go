package main

import (
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota/internal/testing/servertest"
)

// A secureKafka is a kfake cluster that needs TLS and a login, and holds a change
// log and a poison message.
type secureKafka struct {
	*kfake.Cluster
	caFile, mechanism string
	messages          int64
}

func newSecureKafka(c *cli, mechanism string) *secureKafka {
	web := httptest.NewTLSServer(nil) // for its certificate, which names 127.0.0.1
	web.Close()
	cluster, err := kfake.NewCluster(kfake.NumBrokers(2), kfake.SeedTopics(1, "binlog"),
		kfake.TLS(&tls.Config{Certificates: web.TLS.Certificates}), kfake.EnableSASL(), kfake.Superuser(strings.ToUpper(mechanism), "ann", "s3cret"))
	require.NoError(c.t, err)
	c.t.Cleanup(cluster.Close)
	k := &secureKafka{Cluster: cluster, caFile: c.file("ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: web.Certificate().Raw})))}
	k.mechanism = mechanism
	k.produce(c, "\x00poison\n"+readText(c.t, ingestCase("canal.jsonl")))
	return k
}

// produce sends a message for each line.
func (k *secureKafka) produce(c *cli, lines string) {
	source, err := parseKafka(k.url("ann:s3cret", "sasl="+k.mechanism), nil)
	require.NoError(c.t, err)
	producer, err := kgo.NewClient(kgo.SeedBrokers(source.brokers...), kgo.DialTLSConfig(source.opts.TLS), kgo.SASL(source.opts.SASL))
	require.NoError(c.t, err)
	defer producer.Close()
	for line := range strings.Lines(lines) {
		require.NoError(c.t, producer.ProduceSync(c.t.Context(), &kgo.Record{Topic: "binlog", Value: []byte(line)}).FirstErr())
		k.messages++
	}
}

func (k *secureKafka) url(login, parameters string) string {
	return fmt.Sprintf("kafka://%s@%s/binlog?tls=true&tls_ca=%s&%s", login, strings.Join(k.ListenAddrs(), ","), k.caFile, parameters)
}

func TestIngestKafkaUntilStopped(t *testing.T) {
	for _, mechanism := range []string{"plain", "scram-sha-256", "scram-sha-512"} {
		t.Run(mechanism, func(t *testing.T) {
			t.Parallel()
			c := newCLI(t)
			k, rejects := newSecureKafka(c, mechanism), filepath.Join(c.dir, "rejects")
			url := k.url("ann:", "group=billing&since=2020-01-01&sasl="+mechanism+"&password_file="+c.file("password", "s3cret\n"))

			ctx, stop := context.WithCancel(t.Context())
			ended := make(chan outcome, 1)
			go func() { ended <- c.runContext(ctx, "ingest", "--table", "media.files", "--rejects", rejects, url) }()
			servertest.Await(t, "the offsets to be committed", func() error {
				if group := k.GroupInfo("billing"); len(ended) == 0 && (group == nil || group.Commits["binlog"][0].Offset < k.messages) {
					return errors.New("they are not")
				}
				return nil
			})
			stop()

			got := <-ended
			require.Equal(t, exitDone, got.status, got.stderr)
			assert.Contains(t, got.stdout, "Counted 8 events")
			assert.Contains(t, got.stderr, "binlog/0@0")
			assert.Equal(t, "\x00poison\n", readRejects(t, rejects)[0].Text)
			assert.Equal(t, readText(t, ingestCase("changes.utc.csv")), c.ok("export"))
		})
	}
}

func TestIngestKafkaNamesFlattenedEventsAndAvro(t *testing.T) {
	c := newCLI(t)
	k := newSecureKafka(c, "plain")
	k.produce(c, readText(t, tableCase("flattened.jsonl"))+"\x00\x00\x00\x00\x07\x02\x08anna\x90N")
	said := c.exits(exitDone, "ingest", "--dry-run", "--table=media.files", k.url("ann:s3cret", "sasl=plain")).stderr
	assert.Contains(t, said, "ExtractNewRecordState")
	assert.Contains(t, said, "Avro")
	assert.NotContains(t, said, "--encoding")
}

func TestIngestKafkaTrialsCommitNothingAndLossIsInTheSummary(t *testing.T) {
	c := newCLI(t)
	k := newSecureKafka(c, "plain")
	args := []string{"ingest", "--table=media.files", "--rejects", filepath.Join(c.dir, "rejects"), k.url("ann:s3cret", "sasl=plain")}
	assert.Contains(t, c.ok(append(args, "--dry-run")...), "Would count 8 events")
	assert.NoFileExists(t, args[3])

	// Each run is stopped once it has dealt with a message.
	run := func(more ...string) outcome {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		var stdout, stderr strings.Builder
		watch := writerFunc(func(p []byte) (int, error) {
			if strings.Contains(string(p), "assumed") {
				stop()
			}
			return stderr.Write(p)
		})
		status := newApp(system{stdout: &stdout, stderr: watch, getenv: func(name string) string { return c.env[name] }, now: c.clock.Now}).run(ctx, append(args, more...))
		return outcome{status, stdout.String(), stderr.String()}
	}
	assert.Contains(t, run("--store=memory:").stderr, "this is a trial")
	assert.Nil(t, k.GroupInfo("quota"))

	got := run()
	require.Equal(t, exitDone, got.status, got.stderr)
	committed := k.GroupInfo("quota").Commits["binlog"][0].Offset
	k.produce(c, readText(t, ingestCase("canal.jsonl")))
	require.NoError(t, k.DeleteRecords("binlog", 0, committed+1))
	got = run()
	assert.Equal(t, exitFailed, got.status)
	assert.Contains(t, got.stdout, "error: the queue lost up to 1 message that had not been counted: reconcile --from ")
	assert.Contains(t, got.stderr, "level=ERROR")
}

func TestIngestKafkaFailsWithoutShowingThePassword(t *testing.T) {
	c := newCLI(t)
	k := newSecureKafka(c, "plain")
	good := k.url("ann:s3cret", "sasl=plain")
	for _, tc := range []struct {
		status int
		cause  string
		args   []string
	}{
		{exitFailed, "kafka: ", []string{k.url("bob:s3cret", "sasl=plain")}},
		{exitFailed, "certificate", []string{strings.Replace(good, "tls_ca="+k.caFile, "", 1)}},
		{exitFailed, "UNKNOWN_TOPIC", []string{strings.Replace(good, "/binlog", "/binlgo", 1)}},
		{exitUsage, "one topic", []string{strings.Replace(good, "/binlog", "", 1)}},
		{exitUsage, "needs sasl=", []string{k.url("ann:s3cret", "")}},
		{exitUsage, "needs USER:PASSWORD@", []string{k.url("s3cret", "sasl=plain")}},
		{exitUsage, "since", []string{good + "&since=lately"}},
		{exitUsage, "unknown parameter", []string{good + "&gruop=x"}},
		{exitUsage, "only source", []string{"-", good}},
		{exitUsage, "must be JSON", []string{"--format=csv", good}},
	} {
		got := c.exits(tc.status, append([]string{"ingest"}, tc.args...)...)
		assert.Contains(t, got.stderr, tc.cause)
		assert.NotContains(t, got.stderr, "s3cret")
	}
}
