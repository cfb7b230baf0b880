package pipeline_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/testing/pipelinetest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

const adminToken = "runbook-token"

// A walk takes a consumer through the commands of docs/guides/move-to-redis.md.
type walk struct {
	*testing.T
	command  pipelinetest.Command
	consumer *pipelinetest.Process
	address  string
	admin    string // the runbook's shell function
	uploads  *uploads
	shard    *redistest.Server
	modes    []string // in which it has been killed

	// What the statuses have named as unsure.
	daysInDoubt   map[quota.Day]bool
	totalsInDoubt bool
}

func TestTheRunbookWithAKillInEachMode(t *testing.T) {
	t.Parallel()
	command, kafka, cluster := pipelinetest.Build(t), pipelinetest.StartKafka(t), redistest.StartCluster(t, 3, 0, "cluster-node-timeout 60000")
	servertest.Binary(t, "curl", "curl")
	servertest.Binary(t, "jq", "jq")
	topic, folder, redis := kafka.CreateTopic(t, "runbook", 3, nil), "leveldb:"+t.TempDir(), "redis-cluster://"+strings.Join(cluster.Addrs(), ",")
	address := fmt.Sprint("127.0.0.1:", servertest.FreePort(t))
	page, err := os.ReadFile("../../../docs/guides/move-to-redis.md")
	require.NoError(t, err)
	runbook := strings.NewReplacer(
		"kafka://localhost:9092/binlog", topic.URL("quota"), "leveldb:quota-data", folder, "redis://localhost:6379", redis,
		"127.0.0.1:9464", address,
	).Replace(string(page))

	w := &walk{T: t, shard: cluster.Primaries[0], address: address, command: command.With(t, "--store", folder), daysInDoubt: map[quota.Day]bool{}}
	w.admin = regexp.MustCompile(`admin\(\).*`).FindString(runbook)
	w.command.Exits(exitDone, "settings", "--set", "--totals")
	w.uploads = startUploads(t, topic.Client())
	start := strings.Fields(regexp.MustCompile(`quota (ingest kafka:.*) >`).FindStringSubmatch(runbook)[1])
	w.consumer = command.With(t).StartWithEnv([]string{"QUOTA_ADMIN_TOKEN=" + adminToken}, start...)

	w.killIn("leveldb-only")
	for _, step := range regexp.MustCompile("\\$ (admin .*)\n([^$`]*)").FindAllStringSubmatch(runbook, -1) {
		line, output := step[1], step[2]
		w.follow(line, output)
		if strings.HasPrefix(line, "admin mode") {
			w.killIn(strings.TrimSpace(output))
		}
	}
	require.Equal(t, []string{"leveldb-only", "both", "both-redis-first", "redis-only", "both-redis-first", "both", "leveldb-only"}, w.modes)

	w.uploads.stop()
	w.awaitOffsets()
	w.readStatus()
	stop(t, w.consumer, exitDone)
	w.checkCounts()
}

func (w *walk) shell(line string) (string, error) {
	cmd := exec.CommandContext(w.Context(), "bash", "-o", "pipefail", "-c", w.admin+"\n"+line)
	cmd.Env = append(os.Environ(), "QUOTA_ADMIN_TOKEN="+adminToken, "no_proxy=*")
	output, err := cmd.CombinedOutput()
	return string(output), err
}

// follow repeats a command until it prints what the runbook shows, as an operator would.
func (w *walk) follow(line, want string) {
	anyNumber := regexp.MustCompile(`"counters": [1-9]\d*`)
	w.consumer.Await(line, func() error {
		got, err := w.shell(line)
		if err == nil && anyNumber.ReplaceAllString(got, "") == anyNumber.ReplaceAllString(want, "") {
			return nil
		}
		// The first comparison must be right, or an operator could not decide by it.
		require.NotContains(w, line, "compare", got)
		return errors.Join(err, errors.New(got))
	})
}

// killIn kills the consumer in the midst of its work, and starts it with its first command
// line. Each kill has a day of its own, so that one day in doubt excuses no other kill.
func (w *walk) killIn(mode string) {
	w.uploads.nextDay()
	w.awaitOffsets()
	w.readStatus()
	// On the way to Redis a shard is frozen first, so that writes are surely in flight.
	freezes := mode != "leveldb-only" && !slices.Contains(w.modes, mode)
	w.modes = append(w.modes, mode)
	before := w.metric("quota_ingest_events_total")
	w.pressUntil(func() bool { return w.metric("quota_ingest_events_total") >= before+1000 })
	if freezes {
		w.shard.Hang()
		w.pressUntil(func() bool { return w.metric("quota_store_up") == 0 || w.metric("quota_mirror_follower_down") == 1 })
	}
	w.consumer.Kill()
	if freezes {
		w.shard.Resume()
	}
	w.consumer.Restart()
	w.awaitOffsets()
	require.Equal(w, mode, w.readStatus().Mode.String())
}

// pressUntil adds to the traffic.
func (w *walk) pressUntil(done func() bool) {
	w.consumer.Await("the moment for a kill", func() error {
		w.uploads.send(200)
		if !done() {
			return errors.New("it has not come")
		}
		return nil
	})
}

func (w *walk) metric(name string) int {
	response, err := http.Get("http://" + w.address + "/metrics")
	require.NoError(w, err)
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	require.NoError(w, err)
	n, err := strconv.Atoi(string(regexp.MustCompile(`(?m)^` + name + ` (\d+)`).FindSubmatch(page)[1]))
	require.NoError(w, err)
	return n
}

// awaitOffsets waits until the consumer has dealt with all that has been sent so far.
func (w *walk) awaitOffsets() {
	ends := w.uploads.ends()
	w.consumer.Await("the consumer catches up", func() error {
		if _, err := w.shell("admin status"); err != nil {
			return err // and quota status would take the folder from a consumer that is starting
		}
		status, err := statusOf(w.command)
		for partition, end := range ends {
			if err == nil && status.Offsets[partition] < end {
				err = fmt.Errorf("it is at %v of %v", status.Offsets, ends)
			}
		}
		return err
	})
}

func (w *walk) readStatus() (status quota.SwitchStatus) {
	answer, err := w.shell("admin status")
	require.NoError(w, err, answer)
	require.NoError(w, json.Unmarshal([]byte(answer), &status))
	require.Empty(w, status.Stale)
	for day := status.UnsureFrom; !day.IsZero() && !day.After(status.UnsureTo); day = day.AddDays(1) {
		w.daysInDoubt[day] = true
	}
	w.totalsInDoubt = w.totalsInDoubt || status.UnsureTotals
	return status
}

// checkCounts lets a counter in doubt be short, but never too high.
func (w *walk) checkCounts() {
	got := w.command.Counters()
	for line := range strings.Lines(w.command.Exits(exitDone, "export", "--totals", "--json")) {
		var total struct {
			User string
			quota.Usage
		}
		require.NoError(w, json.Unmarshal([]byte(line), &total))
		got[quota.Key{User: total.User, Day: quota.TotalDay()}] = total.Usage
	}
	w.daysInDoubt[quota.TotalDay()] = w.totalsInDoubt
	assert.Len(w, got, len(w.uploads.want))
	short := map[quota.Day]int64{}
	for key, want := range w.uploads.want {
		if !w.daysInDoubt[key.Day] {
			assert.Equal(w, want, got[key], key)
			continue
		}
		assert.LessOrEqual(w, got[key].Files, want.Files, key)
		assert.LessOrEqual(w, got[key].Bytes, want.Bytes, key)
		short[key.Day] += want.Files - got[key].Files
	}
	w.Logf("%d uploads; the files that are missing on each day in doubt: %v", w.uploads.sent, short)
}

// uploads is steady traffic, and what it adds up to.
type uploads struct {
	t        *testing.T
	producer *kgo.Client
	stop     func()

	mu   sync.Mutex
	day  quota.Day
	sent int64
	want counters

	endsMu sync.Mutex // apart from mu, as a send can wait for earlier ones to be answered
	end    map[int32]int64
}

func startUploads(t *testing.T, producer *kgo.Client) *uploads {
	u := &uploads{t: t, producer: producer, day: today.AddDays(-10), want: counters{}, end: map[int32]int64{}}
	ctx, cancel := context.WithCancel(t.Context())
	var sending sync.WaitGroup
	sending.Go(func() {
		for pace.Sleep(ctx, 50*time.Millisecond) {
			u.send(10)
		}
	})
	u.stop = func() {
		cancel()
		sending.Wait()
		flushing, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		assert.NoError(t, producer.Flush(flushing))
	}
	t.Cleanup(u.stop)
	return u
}

func (u *uploads) nextDay() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.day = u.day.AddDays(1)
}

// send does not wait for the broker.
func (u *uploads) send(n int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for range n {
		u.sent++
		user, size := fmt.Sprint("user", u.sent%50), u.sent%1000+1
		for _, key := range []quota.Key{{User: user, Day: u.day}, {User: user, Day: quota.TotalDay()}} {
			u.want[key] = quota.Usage{Files: u.want[key].Files + 1, Bytes: u.want[key].Bytes + size}
		}
		change := fmt.Appendf(nil, `{"database":"media","table":"files","type":"insert","ts":%[1]d,"data":{"id":%d,"owner":%q,"size":%d,"created_at":%[1]d}}`,
			u.day.Start(time.UTC).Unix(), u.sent, user, size)
		u.producer.Produce(context.Background(), &kgo.Record{Key: []byte(user), Value: change}, u.noteEnd)
	}
}

func (u *uploads) noteEnd(sent *kgo.Record, err error) {
	assert.NoError(u.t, err)
	u.endsMu.Lock()
	defer u.endsMu.Unlock()
	u.end[sent.Partition] = max(u.end[sent.Partition], sent.Offset+1)
}

// ends returns the offsets after all that has been sent.
func (u *uploads) ends() map[int32]int64 {
	require.NoError(u.t, u.producer.Flush(u.t.Context()))
	u.endsMu.Lock()
	defer u.endsMu.Unlock()
	return maps.Clone(u.end)
}
