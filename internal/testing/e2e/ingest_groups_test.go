package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

// canalInsert is an upload of 7 bytes on march1.
func canalInsert(user string, row int) string {
	return fmt.Sprintf(`{"data":[{"id":"%d","user_id":%q,"size":"7"}],"database":"media","table":"files","es":%d,"isDdl":false,"type":"INSERT"}`,
		row, user, march1.Start(time.UTC).UnixMilli())
}

// An ingestRun is an Ingester, and how many events of each user it listed as unknown.
type ingestRun struct {
	*ingest.Ingester
	unknown map[string]int64
}

func newIngestRun(t *testing.T, store quota.Store) ingestRun {
	client, err := quota.New(store, nil)
	require.NoError(t, err)
	run := ingestRun{unknown: map[string]int64{}}
	run.Ingester, err = ingest.New(client, &ingest.Options{Logger: quotatest.Quiet, OnReject: func(rejects []ingest.Reject) error {
		for _, r := range rejects {
			if !errors.Is(r.Err, quota.ErrOutcomeUnknown) {
				return r.Err
			}
			run.unknown[r.Event.User] += r.Event.Delta.Files
		}
		return nil
	}})
	require.NoError(t, err)
	return run
}

// assertCounted allows a counter to lack what is listed as unknown, and nothing else.
func assertCounted(t *testing.T, got quota.Usage, events, unknown int64, where string) {
	t.Helper()
	assert.True(t, events-unknown <= got.Files && got.Files <= events && 7*(events-unknown) <= got.Bytes && got.Bytes <= 7*events,
		"%s: %+v after %d events, of which %d are unknown", where, got, events, unknown)
}

// cutEverywhere sends new input with the connection cut at each byte, and then again whole.
// input returns a function that counts so many events of the user u.
func cutEverywhere(t *testing.T, store *quota.RedisStore, proxy *redistest.Proxy, exact bool, stride int, events int64, input func() func(ingestRun) error) {
	s := quotatest.On(t, store)
	value := func() quota.Usage {
		value, err := s.Get(t.Context(), "u", march1)
		require.NoError(t, err)
		return value
	}
	require.NoError(t, input()(newIngestRun(t, store)))
	whole := proxy.Measure(func() { require.NoError(t, input()(newIngestRun(t, store))) })
	require.NotZero(t, whole.RequestBytes)

	var unknowns int64
	for _, side := range []struct {
		bytes int
		cut   func(int)
	}{{whole.RequestBytes, proxy.CutRequestAfter}, {whole.ReplyBytes, proxy.CutReplyAfter}} {
		for offset := 0; offset <= side.bytes && !t.Failed(); offset += stride {
			count, before, first, second := input(), value(), newIngestRun(t, store), newIngestRun(t, store)
			side.cut(offset)
			err := count(first)
			if proxy.Heal(); !errors.Is(err, quota.ErrOutcomeUnknown) {
				require.NoError(t, err, offset)
			}
			once := value()
			gained, _ := once.Sub(before)
			assertCounted(t, gained, events, first.unknown["u"], strconv.Itoa(offset))
			unknowns += first.unknown["u"]

			_ = count(second) // Its summary tells.
			assert.Equal(t, once, value(), offset)
			assert.Equal(t, events, second.Summary().Duplicates+second.Summary().Unknown, offset)
		}
	}
	if exact {
		assert.Zero(t, unknowns)
	} else if stride == 1 {
		assert.Positive(t, unknowns)
	}
}

func freshChanges(t *testing.T) func() func(ingestRun) error {
	row := 0
	return func() func(ingestRun) error {
		row += 2
		messages := []ingest.Message{{Value: []byte(canalInsert("u", row))}, {Value: []byte(canalInsert("u", row+1))}}
		return func(run ingestRun) error { return run.Messages(t.Context(), messages) }
	}
}

func TestAGroupOfChangesCutAtEveryByte(t *testing.T) {
	t.Parallel()
	overTheMatrix(t, func(t *testing.T, setUp setUp, server *redistest.Server, clustered bool) {
		stride := 1
		if !fullMatrix && (setUp.name != "bare" || clustered) {
			stride = 23
		}
		quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
			server.Do("flushall")
			rdb, proxy := setUp.throughAProxy(t, server, clustered)
			cutEverywhere(t, quotatest.RedisStore(t, rdb, opts), proxy, opts.Scripts, stride, 2, freshChanges(t))
			quotatest.AwaitExpiries(t, server)
		})
	})
}

// A script waits for the move to end, as its keys must be on one node.
func TestAGroupOfChangesCutWhileItsSlotMoves(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 2, 0)
	rdb, proxies := setUp{balanced: true}.connect(t, redis.UniversalOptions{Addrs: cluster.Addrs(), IsClusterMode: true}, cluster.Primaries...)
	store, changes := quotatest.RedisStore(t, rdb, quota.RedisOptions{}), freshChanges(t)
	require.NoError(t, changes()(newIngestRun(t, store)))

	counter := store.Key(quota.Key{User: "u", Day: march1})
	slot, from := cluster.Slot(counter)
	move := redistest.BeginMove(slot, cluster.Primaries[from], cluster.Primaries[1-from])
	move.Key(counter) // The set of ids stays behind.
	stride := 13
	if fullMatrix {
		stride = 2
	}
	for _, primary := range cluster.Primaries {
		cutEverywhere(t, store, proxies[primary.Addr], false, stride, 2, changes)
	}
	move.Finish()
	quotatest.AwaitExpiries(t, cluster.Primaries[1-from])
}

// Most of its bytes only look for rows of the first release, so it takes long strides.
func TestASummedFileCutAlongItsWay(t *testing.T) {
	t.Parallel()
	const rows = 1024
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		proxy, dir, files := redistest.StartProxy(server), t.TempDir(), 0
		store := quotatest.RedisStore(t, proxy.Client(), opts)
		fresh := func() func(ingestRun) error {
			files++
			path := filepath.Join(dir, "in.csv")
			require.NoError(t, os.WriteFile(path, fmt.Appendf(nil, "user,day,bytes,note\n%s", strings.Repeat(fmt.Sprintf("u,%s,7,%d\n", march1, files), rows)), 0o600))
			return func(run ingestRun) error { return run.Files(t.Context(), path) }
		}
		cutEverywhere(t, store, proxy, opts.Scripts, 499, rows, fresh)

		count, run := fresh(), newIngestRun(t, store)
		proxy.LoseReplyTo(map[bool]string{false: "hincrby", true: "evalsha"}[opts.Scripts])
		if err := count(run); opts.Scripts {
			require.NoError(t, err)
		} else {
			require.ErrorContains(t, err, "reconcile --from "+march1.String())
			assert.EqualValues(t, rows, run.unknown["u"])
		}
		quotatest.AwaitExpiries(t, server)
	})
}

const killedUsers, killedEach = 300, 4

// writeKilledInput writes a file of each kind, with users of its own.
func writeKilledInput(t *testing.T) string {
	dir := t.TempDir()
	sums, ids, changes := []byte("user,day,bytes\n"), []byte("id,user,day,bytes\n"), []byte{}
	for i := range killedUsers * killedEach {
		sums = fmt.Appendf(sums, "s%d,%s,7\n", i%killedUsers, march1)
		ids = fmt.Appendf(ids, "%d,i%d,%s,7\n", i, i%killedUsers, march1)
		changes = fmt.Appendln(changes, canalInsert(fmt.Sprint("c", i%killedUsers), i))
	}
	for name, content := range map[string][]byte{"sums.csv": sums, "ids.csv": ids, "changes.jsonl": changes} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	return dir
}

// ingestUntilKilled stops before it sends the pipeline with a given number.
func ingestUntilKilled(t *testing.T, arg string) {
	var (
		addrs, path string
		opts        quota.RedisOptions
		last        int64
		sent        atomic.Int64
	)
	_, err := fmt.Sscanf(arg, "%s %q %s %t %d", &addrs, &path, &opts.Prefix, &opts.Scripts, &last)
	require.NoError(t, err)
	opts.Observer.Batch = func(int, int) {
		if n := sent.Add(1); n >= last {
			if n == last {
				fmt.Println("counting")
			}
			time.Sleep(time.Minute)
		}
	}
	rdb := redis.NewUniversalClient(&redis.UniversalOptions{Addrs: strings.Split(addrs, ",")})
	require.NoError(t, newIngestRun(t, quotatest.RedisStore(t, rdb, opts)).Files(t.Context(), path))
	fmt.Println("counting")
}

// moveSlots moves the slots of the users to the second primary, one by one, until ctx ends.
func moveSlots(ctx context.Context, cluster *redistest.Cluster) {
	moved := map[int]bool{}
	for i := 0; i < 3*killedUsers && ctx.Err() == nil; i++ {
		if slot, from := cluster.Slot(fmt.Sprintf("{%c%d}", "sic"[i%3], i/3)); from == 0 && !moved[slot] {
			move := redistest.BeginMove(slot, cluster.Primaries[0], cluster.Primaries[1])
			time.Sleep(20 * time.Millisecond) // for writes to meet the move
			move.Finish()
			moved[slot] = true
		}
	}
}

// Each kill has a prefix of its own. One of them falls before each step of a write.
func TestGroupsResumeAfterAKillAtEachStep(t *testing.T) {
	if arg, ok := childtest.Arg(); ok {
		ingestUntilKilled(t, arg)
		return
	}
	t.Parallel()
	dir, server, cluster := writeKilledInput(t), redistest.Start(t), redistest.StartCluster(t, 2, 0)
	ctx, stop := context.WithCancel(t.Context())
	var moving, resuming sync.WaitGroup

	var unknowns atomic.Int64
	for _, addrs := range [][]string{{server.Addr}, cluster.Addrs()} {
		if len(addrs) > 1 {
			moving.Go(func() { moveSlots(ctx, cluster) })
		}
		for file, steps := range map[string][]int{"sums.csv": {6, 9, 10, 11}, "ids.csv": {2, 3}, "changes.jsonl": {2, 3, 4, 5, 6, 7}} {
			for i, step := range append(steps, steps[len(steps)/2]) {
				path, opts := filepath.Join(dir, file), quota.RedisOptions{Prefix: fmt.Sprintf("%c%d:", file[0], i), Scripts: i == len(steps)}
				killWhenItSays(t, "counting", fmt.Sprintf("%s %q %s %t %d", strings.Join(addrs, ","), path, opts.Prefix, opts.Scripts, step*len(addrs)))
				rdb := redis.NewUniversalClient(&redis.UniversalOptions{Addrs: addrs})
				t.Cleanup(func() { _ = rdb.Close() })
				store := quotatest.RedisStore(t, rdb, opts)
				run := newIngestRun(t, store)
				resuming.Go(func() { unknowns.Add(run.resume(t, store, path, opts)) })
			}
		}
	}
	resuming.Wait()
	stop()
	moving.Wait()
	assert.Positive(t, unknowns.Load(), "no kill fell inside a write")
	for _, s := range append(cluster.Nodes(), server) {
		quotatest.AwaitExpiries(t, s)
	}
}

// resume returns how many events stay unknown.
func (run ingestRun) resume(t *testing.T, store quota.Store, path string, opts quota.RedisOptions) int64 {
	if err := run.Files(t.Context(), path); opts.Scripts || !errors.Is(err, quota.ErrOutcomeUnknown) {
		assert.NoError(t, err, opts.Prefix)
	}
	keys := make([]quota.Key, killedUsers)
	for i := range keys {
		keys[i] = quota.Key{User: fmt.Sprint(opts.Prefix[:1], i), Day: march1}
	}
	counters, err := store.Lookup(t.Context(), keys)
	assert.NoError(t, err)
	for _, c := range counters {
		assertCounted(t, c.Usage, killedEach, run.unknown[c.User], opts.Prefix+c.User)
	}
	s := run.Summary()
	assert.EqualValues(t, killedUsers*killedEach, s.Events+s.Duplicates+s.Unknown, opts.Prefix)
	return s.Unknown
}
