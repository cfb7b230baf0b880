//go:build unix

package pipeline_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/testing/pipelinetest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/sqltest"
)

var (
	soakSeed   = flag.Uint64("seed", 1, "decides the soak's changes, and the order of its faults")
	soakRounds = flag.Int("rounds", 1, "how often the soak goes through all its faults")
)

const betweenFaults = 3 * time.Second

// A soak is the whole pipeline, with the nightly job in a loop beside it.
type soak struct {
	*testing.T
	pipelinetest.Command
	db        *sqltest.Server
	kafka     *pipelinetest.Kafka
	connect   *pipelinetest.Connect
	cluster   *redistest.Cluster
	consumers [2]*pipelinetest.Process
	dir       string // for the rejects and the report

	// planted are the counters that the test has made wrong, for the job to correct.
	planted map[quota.Key]bool
}

func TestSoak(t *testing.T) {
	command := pipelinetest.Build(t)
	for name, start := range map[string]func(testing.TB) *sqltest.Server{"MySQL": pipelinetest.MySQL, "PostgreSQL": pipelinetest.PostgreSQL} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			startSoak(t, command, start(t)).run()
		})
	}
}

func startSoak(t *testing.T, command pipelinetest.Command, db *sqltest.Server) *soak {
	s := &soak{T: t, db: db, kafka: pipelinetest.StartKafka(t), dir: t.TempDir(), planted: map[quota.Key]bool{}}
	s.cluster = redistest.StartCluster(t, 3, 1, "user default on nopass ~* &* +@all -@scripting -@transaction")
	s.Command = command.With(t, "--store=redis-cluster://"+strings.Join(s.cluster.Addrs(), ","))
	createFiles(db, "files")
	topic := s.kafka.CreateTopic(t, "binlog", 6, nil)
	s.connect = pipelinetest.StartConnect(t, s.kafka, pipelinetest.Connector{Database: db, Tables: []string{"files"}, Topic: topic, Heartbeats: true})
	for i := range s.consumers {
		s.consumers[i] = s.Start("ingest", "--table=files", "--day-of=upload", "--rejects", filepath.Join(s.dir, "rejects"+strconv.Itoa(i)), topic.URL("quota"))
	}
	return s
}

func (s *soak) run() {
	load := newWorkload(*soakSeed, s.db, "files", 3000)
	stopLoad := load.start(s, 150)
	awaitTheRecord(s.Command, s.consumers[0])

	ctx, stopJobs := context.WithCancel(s.Context())
	var (
		jobs     sync.WaitGroup
		statuses = map[int]int{}
	)
	defer jobs.Wait()
	defer stopJobs()
	jobs.Go(func() {
		for pace.Sleep(ctx, 200*time.Millisecond) {
			status, _, _ := s.Command.Run(reconcileWorkload(s.db, "--wait=8s", "--report", filepath.Join(s.dir, "report"))...)
			statuses[status]++
		}
	})

	s.causeFaults()
	s.awaitMending()
	stopLoad()
	awaitTheRecord(s.Command, s.consumers[0])
	stopJobs()
	jobs.Wait()
	s.Logf("seed %d: %v; runs of reconcile by exit status: %v", *soakSeed, load.done, statuses)
	s.check()
}

func (s *soak) causeFaults() {
	faults := []struct {
		name  string
		cause func()
	}{
		{"killed a consumer", killAndStart(s.consumers[0])},
		{"killed the other consumer", killAndStart(s.consumers[1])},
		{"paused a consumer", s.pauseConsumer},
		{"killed Connect", killAndStart(s.connect)},
		{"killed the broker", killAndStart(s.kafka)},
		{"killed a Redis primary", s.failOver},
	}
	random := rand.New(rand.NewPCG(*soakSeed, 1))
	for range *soakRounds {
		for _, i := range random.Perm(len(faults)) {
			s.plant()
			time.Sleep(betweenFaults)
			began := time.Now()
			faults[i].cause()
			awaitTheRecord(s.Command, s.consumers[0])
			s.Logf("%s, and caught up in %v", faults[i].name, time.Since(began).Round(time.Second))
		}
	}
}

type restartable interface {
	Kill()
	Restart()
}

func killAndStart(p restartable) func() {
	return func() {
		p.Kill()
		p.Restart()
	}
}

func (s *soak) plant() {
	key := quota.Key{User: "planted" + strconv.Itoa(len(s.planted)), Day: yesterday}
	s.planted[key] = true
	s.Exits(exitDone, "add", key.User, "--bytes=1", "--at="+key.Day.String())
}

// awaitMending shows that the job still corrects under load. One that left all as busy
// would harm nothing either.
func (s *soak) awaitMending() {
	s.consumers[0].Await("the loop corrects the planted counters", func() error {
		stored := s.Counters()
		if stored == nil {
			return errors.New("the store does not answer")
		}
		for key := range s.planted {
			if _, found := stored[key]; found {
				return fmt.Errorf("%v is still there", key)
			}
		}
		return nil
	})
}

func (s *soak) pauseConsumer() {
	s.consumers[1].Signal(syscall.SIGSTOP)
	time.Sleep(5 * time.Second)
	s.consumers[1].Signal(syscall.SIGCONT)
}

// failOver kills a primary whose replica lacks its last two seconds.
func (s *soak) failOver() {
	primary, replica := s.cluster.Primaries[0], s.cluster.Replicas[0]
	if !strings.Contains(primary.Admin.Info(s.Context(), "replication").Val(), "role:master") {
		primary, replica = replica, primary
	}
	replica.Do("config", "set", "masterauth", "wrong", "masteruser", "nobody")
	primary.Do("client", "kill", "type", "replica")
	time.Sleep(2 * time.Second)
	primary.Kill()
	replica.AwaitInfo("role:master")
	replica.Do("config", "set", "masterauth", "", "masteruser", "")
	primary.Restart()
	primary.AwaitInfo("master_link_status:up")
}

// lines decodes a file of JSON Lines, which need not exist.
func lines[T any](s *soak, name string) (decoded []T) {
	content, _ := os.ReadFile(filepath.Join(s.dir, name))
	for decoder := json.NewDecoder(bytes.NewReader(content)); decoder.More(); {
		var value T
		require.NoError(s, decoder.Decode(&value))
		decoded = append(decoded, value)
	}
	return decoded
}

// unknown returns the counters that the consumers have reported an unknown write of.
func (s *soak) unknown() map[quota.Key]bool {
	keys := map[quota.Key]bool{}
	for i := range s.consumers {
		for _, reject := range lines[struct {
			Status, Cause string
			Event         quota.Key
		}](s, "rejects"+strconv.Itoa(i)) {
			require.Equal(s, "unknown", reject.Status, reject.Cause)
			keys[reject.Event] = true
		}
	}
	return keys
}

func (s *soak) check() {
	unknown, mended := s.unknown(), 0
	type correction struct {
		quota.Key
		State    string
		Kind     string
		Old, New quota.Usage
	}
	var (
		harmed []string
		wrong  []quota.Key
	)
	for _, change := range lines[correction](s, "report") {
		switch {
		case change.State != "planned":
		case s.planted[change.Key]:
			mended++
		case !unknown[change.Key]:
			harmed = append(harmed, fmt.Sprintf("%v (%s) from %+v to %+v", change.Key, change.Kind, change.Old, change.New))
		}
	}
	assert.Zero(s, len(harmed), "right counters were corrected, such as %v", harmed[:min(len(harmed), 5)])
	assert.GreaterOrEqual(s, mended, len(s.planted), "the report lacks corrections, so it shows nothing")
	assert.Contains(s, s.consumers[0].Output()+s.consumers[1].Output(), "the store may have lost counts")

	want, got := liveFiles(s, s.db, "files"), s.Counters()
	all := maps.Clone(want)
	maps.Copy(all, got)
	for key := range all {
		if want[key] != got[key] && !unknown[key] {
			wrong = append(wrong, key)
		}
	}
	assert.Zero(s, len(wrong), "counters are wrong with no word of it, such as %v", wrong[:min(len(wrong), 5)])

	s.Exits(exitDone, reconcileWorkload(s.db)...)
	last := s.Counters()
	s.Logf("%d counters, %d with an unknown write, %d harmed\n%s", len(want), len(unknown), len(harmed), sideBySide(want, got, last))
	assert.True(s, maps.Equal(want, last), "the last reconcile has left differences")
}

func sideBySide(columns ...counters) string {
	var text strings.Builder
	out := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	fmt.Fprintln(out, "day\tdatabase\tcounters\tafter one more reconcile")
	for day := today.AddDays(-workloadDays); day.Before(today); day = day.AddDays(1) {
		fmt.Fprint(out, day)
		for _, column := range columns {
			var total quota.Usage
			for key, usage := range column {
				if key.Day == day {
					total, _ = total.Add(usage)
				}
			}
			fmt.Fprintf(out, "\t%d files, %d bytes", total.Files, total.Bytes)
		}
		fmt.Fprintln(out)
	}
	_ = out.Flush()
	return text.String()
}
