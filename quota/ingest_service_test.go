package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// A site is a topic of one partition, and the consumer that runs on it.
type site struct {
	*cli
	broker   *kfake.Cluster
	producer *kgo.Client
	topic    string

	url  string // of the consumer's port
	stop func()

	mu  sync.Mutex
	log strings.Builder
}

func newSite(t *testing.T) *site {
	broker, err := kfake.NewCluster(kfake.NumBrokers(1), kfake.SeedTopics(1, "uploads"))
	require.NoError(t, err)
	t.Cleanup(broker.Close)
	producer, err := kgo.NewClient(kgo.SeedBrokers(broker.ListenAddrs()...), kgo.DefaultProduceTopic("uploads"))
	require.NoError(t, err)
	t.Cleanup(producer.Close)
	s := &site{cli: newCLI(t), broker: broker, producer: producer, topic: "kafka://" + broker.ListenAddrs()[0] + "/uploads"}
	s.env[adminTokenVariable] = "admin"
	return s
}

// consume runs a consumer in this process, until stop or the end of the test.
func (s *site) consume(flags ...string) {
	earlier := len(s.logged())
	stderr := writerFunc(func(line []byte) (int, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.log.Write(line)
	})
	a := newApp(system{stdout: io.Discard, stderr: stderr, getenv: func(name string) string { return s.env[name] }, now: s.clock.Now})
	ctx, interrupt := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		a.run(ctx, append([]string{"ingest", s.topic, "--listen", "127.0.0.1:0", "--rejects", s.dir + "/rejects"}, flags...))
	})
	s.stop = func() {
		interrupt()
		running.Wait()
	}
	s.t.Cleanup(s.stop)
	s.await(`listening" url=`, func() string { return s.logged()[earlier:] })
	s.url = regexp.MustCompile(`listening" url=(\S+)`).FindStringSubmatch(s.logged()[earlier:])[1]
}

func (s *site) logged() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.String()
}

// await polls until text matches a pattern.
func (c *cli) await(pattern string, text func() string) {
	c.t.Helper()
	want := regexp.MustCompile(pattern)
	servertest.Await(c.t, pattern, func() error {
		if got := text(); !want.MatchString(got) {
			return errors.New(got)
		}
		return nil
	})
}

func (s *site) send(message string) {
	sent := &kgo.Record{Value: []byte(message), Timestamp: time.Now().Add(-time.Minute)}
	require.NoError(s.t, s.producer.ProduceSync(s.t.Context(), sent).FirstErr())
}

// upload sends ann's files of one byte each, and waits until she has total.
func (s *site) upload(files, total int) {
	s.t.Helper()
	for range files {
		s.send(`{"user":"ann","day":"2026-02-28","bytes":1}`)
	}
	s.await(fmt.Sprintf("ann,2026-02-28,%d,%[1]d\n", total), func() string { return s.run("export").stdout })
}

// scrape leaves out the help texts, some of which read like a series with the value 1.
func (s *site) scrape() string {
	return regexp.MustCompile(`(?m)# .*$`).ReplaceAllString(fetch(s.t, s.url+"metrics", nil), "")
}

func (s *site) admin(method, route, form string) string {
	return fetch(s.t, s.url+"quota/"+route, as("admin", method, form))
}

func (s *site) status() string { return s.admin("GET", "status", "") }

func (s *site) awaitSync() { s.await(`(?s)"unsynced": false.*"sync_state": "done"`, s.status) }

func (s *site) enter(mode string) {
	s.t.Helper()
	require.Regexp(s.t, "^200", s.admin("POST", "mode", "mode="+mode))
}

func (s *site) compare() (c quota.Comparison) {
	body, ok := strings.CutPrefix(s.admin("POST", "compare", ""), "200 ")
	require.True(s.t, ok, body)
	require.NoError(s.t, json.Unmarshal([]byte(body), &c))
	return c
}

func TestAConsumerServesItsOperator(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.consume("--mirror", "redis://"+redistest.Start(t).Addr, "--metrics", "127.0.0.1:0")
	s.upload(1, 1)
	assert.Regexp(t, "^200 ok", fetch(t, s.url+"healthz", nil))
	assert.Regexp(t, "^200 ready", fetch(t, s.url+"readyz", nil))
	assert.Regexp(t, "^403", fetch(t, s.url+"quota/status", nil))
	assert.Regexp(t, "^403", fetch(t, s.url+"quota/mode", as("guess", "POST", "mode=redis-only")))
	for _, series := range []string{"quota_ingest_events_total 1", "quota_store_up 1", `quota_mirror_mode{mode="both"} 1`, "quota_batch_size_count [1-9]"} {
		s.await(series, s.scrape)
	}

	metricsPort := regexp.MustCompile(`url=(\S+/)metrics`).FindStringSubmatch(s.logged())[1]
	assert.Contains(t, fetch(t, metricsPort+"metrics", nil), "quota_mirror_backlog")
	assert.Regexp(t, "^404", fetch(t, metricsPort+"quota/status", as("admin", "GET", "")))
}

func TestIngestRefusesToServeAtTheStart(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	c.env[adminTokenVariable] = "admin"
	file, redisFirst := c.file("uploads.csv", "user,day,bytes\nu,2026-03-01,1\n"), "--store redis://127.0.0.1:1 --mirror memory: "
	for flags, want := range map[string]string{
		"--listen 9464":                       "host and port",
		"--listen=":                           "host and port",
		"--tls-cert c.pem":                    "need --listen",
		"--mode both":                         "needs a second store",
		"--mirror memory: --force-mode":       "needs --mode",
		redisFirst + "--mode redis-only":      "swap the two",
		redisFirst + "--listen 127.0.0.1:0":   "swap the two",
		"--mirror memory: --mode everywhere ": "none of leveldb-only",
	} {
		assert.Contains(t, c.exits(exitUsage, append([]string{"ingest", file}, strings.Fields(flags)...)...).stderr, want)
	}
	taken := servertest.Listen(t)
	defer taken.Close()
	assert.Contains(t, c.exits(exitFailed, "ingest", file, "--listen", taken.Addr().String()).stderr, "--listen")
	assert.Equal(t, countersHeader, c.ok("export"))
}

func TestAConsumerIsNotReadyWhileAnyShardIsFrozen(t *testing.T) {
	t.Parallel()
	s, cluster := newSite(t), redistest.StartCluster(t, 3, 0, "cluster-node-timeout 60000")
	s.consume("--store", "redis-cluster://"+cluster.Addrs()[0])
	assert.Regexp(t, "^404 .*without --mirror", s.status())
	for _, shard := range cluster.Primaries {
		awaitText(t, s.url+"readyz", "200 ready")
		shard.Hang()
		assert.Regexp(t, "^503", fetch(t, s.url+"readyz", nil))
		assert.Regexp(t, "^200", fetch(t, s.url+"healthz", nil))
		shard.Resume()
	}
	s.await(`level=WARN msg="quota: the store does not answer`, s.logged)
	s.await("the store answers again", s.logged)
}

func TestAConsumerLogsTheRejectsThatItCannotKeep(t *testing.T) {
	t.Parallel()
	// No permission stops root, so a file stands where the folder should be.
	s := newSite(t)
	folder := s.file("folder", "")
	s.consume("--rejects", folder+"/rejects")
	assert.Contains(t, s.logged(), "the rejects file cannot be written")

	long := strings.Repeat("x", 5000)
	for i := range 2 * announcedRejects {
		s.send(fmt.Sprintf("bad %d %s end", i, long))
	}
	s.upload(1, 1)
	for i := range 2 * announcedRejects {
		s.await(fmt.Sprintf("bad %d %s end", i, long), s.logged)
	}

	require.NoError(t, errors.Join(os.Remove(folder), os.Mkdir(folder, 0o700)))
	s.send("later")
	s.await(`"text":"later"`, func() string {
		kept, _ := os.ReadFile(folder + "/rejects")
		return string(kept)
	})
}

func TestTheCheckOfTheRejectsFileLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, checkWritable(filepath.Join(dir, "rejects")))
	require.Error(t, checkWritable(dir))
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Empty(t, left)
}

func TestAConsumerComparesItsStores(t *testing.T) {
	t.Parallel()
	s, redis := newSite(t), redistest.Start(t)
	s.ok("settings", "--set", "--totals")
	s.consume("--mirror", "redis://"+redis.Addr, "--mode", "leveldb-only")
	s.upload(2, 2)
	assert.Regexp(t, "^409(?s).*none to compare", s.admin("POST", "compare", ""))
	s.enter("both")
	s.awaitSync()
	s.upload(1, 3)
	s.await(`"matches": [1-9]`, s.status)
	assert.Equal(t, quota.Comparison{Counters: 2}, s.compare(), "the day and the running total")

	redis.Do("hincrby", "{ann}_20260228", "RealTimeFileNum", -1)
	redis.Do("hset", "{bob}_20260228", "RealTimeFileNum", 5, "RealTimeFileQuota", 5)
	day := quota.DayOf(s.clock.Now()).AddDays(-1)
	assert.Equal(t, quota.Comparison{Counters: 3, Different: 2, Behind: 1, Examples: []quota.Difference{
		{Key: quota.Key{User: "ann", Day: day}, Leader: quota.Usage{Files: 3, Bytes: 3}, Follower: quota.Usage{Files: 2, Bytes: 3}},
		{Key: quota.Key{User: "bob", Day: day}, Follower: quota.Usage{Files: 5, Bytes: 5}},
	}}, s.compare())

	s.ok("reconcile", s.file("truth.csv", countersHeader+"ann,2026-02-28,3,3\n"), "--apply", "--force", "--mirror", "redis://"+redis.Addr)
	assert.Zero(t, s.compare().Different)
}

func TestStatusAndReconcileReadTheRecordThroughTheConsumer(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.consume("--mirror", "redis://"+redistest.Start(t).Addr)
	s.awaitSync()
	truth := s.file("truth.csv", countersHeader+"ann,2026-02-28,1,1\n")
	for i, mode := range []string{"both", "redis-only"} {
		s.enter(mode)
		s.upload(1, i+1)
		s.await(fmt.Sprintf(`(?s)uploads/quota: running.*offsets +0:%d`, i+1), func() string { return s.ok("status") })
	}
	assert.Regexp(t, `(?s)uploads/quota has counted up to.*Corrected 1 counter`, s.ok("reconcile", truth, "--apply"))
	s.ok("status", "--retire", "uploads/quota")
}

func TestTheStatusNamesTheDayOfAnUnknownEvent(t *testing.T) {
	t.Parallel()
	s, redis := newSite(t), redistest.Start(t)
	redis.Do("set", "{u}:e:doubted", "?", "ex", 3600)
	s.consume("--mirror", "redis://"+redis.Addr, "--mode", "redis-only")
	s.send(`{"user":"u","day":"2026-02-27","bytes":1,"id":"doubted"}`)
	s.await(`"unsure": 1,\s+"unsure_from": "2026-02-27",\s+"unsure_to": "2026-02-27"`, s.status)
}
