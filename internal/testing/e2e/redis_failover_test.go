package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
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
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// A writeLoad has one caller for each user, who keeps score of the answers.
type writeLoad struct {
	name   string
	store  *quota.RedisStore
	s      quotatest.Subject
	exact  bool // callers use ids, and retry until they hear a clear yes
	scores []score
	pace   time.Duration
	stop   context.CancelFunc
	wg     sync.WaitGroup
}

type score struct {
	acknowledged atomic.Int64
	unknown      int64
	lost         int64 // by asynchronous replication
}

// startLoads runs plain writes, scripts, and scripts with ids and WAIT, in each
// set-up. The more there are, the less each does.
func startLoads(t *testing.T, base redis.UniversalOptions, servers ...*redistest.Server) (loads []*writeLoad) {
	all := chosenSetUps()
	for _, setUp := range all {
		for mode, opts := range map[string]quota.RedisOptions{
			"plain": {}, "scripts": {Scripts: true}, "exact": {Scripts: true, WaitReplicas: 1},
		} {
			if setUp.hidesItsNodes && base.IsClusterMode && opts.WaitReplicas > 0 {
				continue // WAIT would go to any node
			}
			rdb, _ := setUp.connect(t, base, servers...)
			ctx, stop := context.WithCancel(context.Background())
			l := &writeLoad{
				name: setUp.name + ", " + mode, store: quotatest.RedisStore(t, rdb, opts), exact: opts.WaitReplicas > 0,
				scores: make([]score, 4), pace: time.Duration(len(all)) * 5 * time.Millisecond, stop: stop,
			}
			l.s = quotatest.On(t, l.store)
			t.Cleanup(l.finish)
			for i := range l.scores {
				l.wg.Go(func() { l.write(ctx, l.user(i), &l.scores[i]) })
			}
			loads = append(loads, l)
		}
	}
	return loads
}

func (l *writeLoad) user(i int) string { return l.name + strconv.Itoa(i) }

func (l *writeLoad) key(i int) string {
	return l.store.Key(quota.Key{User: l.user(i), Day: l.s.Today()})
}

func (l *writeLoad) write(stopped context.Context, user string, score *score) {
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	defer cancel()
	pace := time.NewTicker(l.pace) // leaves the servers time to gossip
	defer pace.Stop()
	for owed := false; (stopped.Err() == nil || owed) && ctx.Err() == nil; <-pace.C {
		id := ""
		if l.exact {
			id = strconv.FormatInt(score.acknowledged.Load(), 10)
		}
		result := l.s.Send(ctx, user, id)
		switch owed = l.exact && result.Err != nil; {
		case result.Err == nil:
			score.acknowledged.Add(1)
		case errors.Is(result.Err, quota.ErrOutcomeUnknown) && !l.exact:
			score.unknown++
		}
	}
}

func (l *writeLoad) finish() {
	l.stop()
	l.wg.Wait()
}

// awaitProgress returns once each user has had more writes acknowledged.
func awaitProgress(t *testing.T, loads []*writeLoad) {
	t.Helper()
	goals := map[*score]int64{}
	for _, l := range loads {
		for i := range l.scores {
			goals[&l.scores[i]] = l.scores[i].acknowledged.Load() + 3
		}
	}
	for _, l := range loads {
		servertest.Await(t, "writes to succeed", func() error {
			for i := range l.scores {
				if score := &l.scores[i]; score.acknowledged.Load() < goals[score] {
					return fmt.Errorf("%s is stuck", l.user(i))
				}
			}
			return nil
		})
	}
}

// check compares the stored values with the scores.
func (l *writeLoad) check(t *testing.T) {
	l.finish()
	var all, unknown, lost int64
	for i := range l.scores {
		score, stored := &l.scores[i], l.s.MustGet(l.user(i))
		acknowledged := score.acknowledged.Load()
		if l.exact {
			assert.Equal(t, uploads(acknowledged), stored, l.user(i))
		}
		for _, n := range []int64{stored.Files, stored.Bytes / upload.Bytes} {
			assert.GreaterOrEqual(t, n+score.lost, acknowledged, l.user(i))
			assert.LessOrEqual(t, n+score.lost, acknowledged+score.unknown, l.user(i))
		}
		all, unknown, lost = all+acknowledged, unknown+score.unknown, lost+score.lost
	}
	t.Logf("%s: %d acknowledged, %d unknown, %d lost by asynchronous replication", l.name, all, unknown, lost)
}

// killAtTheWorstTime kills a primary that has writes in flight and a replica
// that lags, and notes what only the primary had.
func killAtTheWorstTime(t *testing.T, primary, replica *redistest.Server, loads []*writeLoad) {
	loads = slices.DeleteFunc(slices.Clone(loads), func(l *writeLoad) bool { return l.exact })
	replica.Do("config", "set", "masterauth", "keeps it from linking up again")
	replica.Do("client", "kill", "type", "master")
	awaitProgress(t, loads)
	primary.Do("client", "pause", time.Minute.Milliseconds(), "write")
	servertest.Await(t, "writes to be held up", func() error {
		if clients := primary.Admin.ClientList(t.Context()).Val(); strings.Count(clients, "flags=b") < 3 {
			return errors.New(clients)
		}
		return nil
	})
	var lost int64
	for _, l := range loads {
		for i := range l.scores {
			l.scores[i].lost = filesOn(t, primary, l.key(i)) - filesOn(t, replica, l.key(i))
			lost += l.scores[i].lost
		}
	}
	require.Positive(t, lost)
	primary.Kill()
	awaitPrimary(t, replica)
}

// filesOn reads a server's own copy, which is zero for another shard's key.
func filesOn(t *testing.T, server *redistest.Server, key string) int64 {
	pipeline := server.Admin.Pipeline()
	pipeline.ReadOnly(t.Context())
	read := pipeline.HGet(t.Context(), key, "RealTimeFileNum")
	_, _ = pipeline.Exec(t.Context()) // only a cluster knows READONLY
	files, err := read.Int64()
	if _, moved := redis.IsMovedError(err); !moved {
		require.NoError(t, err)
	}
	return files
}

func awaitPrimary(t *testing.T, server *redistest.Server) {
	servertest.Await(t, "the failover", func() error {
		if info := server.Admin.Info(t.Context(), "replication").Val(); !strings.Contains(info, "role:master") {
			return errors.New(info)
		}
		return nil
	})
}

func TestAClusterThatMovesSlotsAndLosesAPrimary(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 1, rotatingUser)
	loads := startLoads(t, redis.UniversalOptions{Addrs: cluster.Addrs(), IsClusterMode: true}, cluster.Nodes()...)
	awaitProgress(t, loads)

	for _, l := range loads {
		slot, from := cluster.Slot(l.key(0))
		move := redistest.BeginMove(slot, cluster.Primaries[from], cluster.Primaries[(from+1)%3])
		if move.Key(l.key(0)); !l.exact { // an id's key and its counter must be on one node
			awaitProgress(t, []*writeLoad{l})
		}
		move.Finish()
	}
	awaitProgress(t, loads)
	cluster.AwaitAgreement()

	killAtTheWorstTime(t, cluster.Primaries[0], cluster.Replicas[0], loads)
	cluster.Primaries[0].Restart() // as a replica, for WAIT
	awaitProgress(t, loads)

	for _, l := range loads {
		l.check(t)
	}
	for _, primary := range []*redistest.Server{cluster.Replicas[0], cluster.Primaries[1], cluster.Primaries[2]} {
		quotatest.AwaitExpiries(t, primary)
	}
}

func TestASentinelFailover(t *testing.T) {
	t.Parallel()
	sentinel := redistest.StartSentinel(t)
	for _, server := range []*redistest.Server{sentinel.Primary, sentinel.Replica} {
		server.Do("acl", "setuser", "rotating", "on", ">odd", ">even", "~*", "+@all")
	}
	loads := startLoads(t, redis.UniversalOptions{Addrs: []string{sentinel.Watcher.Addr}, MasterName: redistest.SentinelName},
		sentinel.Watcher, sentinel.Primary, sentinel.Replica)
	awaitProgress(t, loads)

	killAtTheWorstTime(t, sentinel.Primary, sentinel.Replica, loads)
	redistest.StartReplica(sentinel.Replica) // for WAIT
	awaitProgress(t, loads)

	for _, l := range loads {
		l.check(t)
	}
	quotatest.AwaitExpiries(t, sentinel.Replica)
}

// userOn returns a user whose slot started on the given primary.
func userOn(cluster *redistest.Cluster, primary int) string {
	for i := 0; ; i++ {
		if _, at := cluster.Slot(strconv.Itoa(i)); at == primary {
			return strconv.Itoa(i)
		}
	}
}

func TestAHungShardHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 2, 0, "cluster-node-timeout 600000")
	stuck, free := userOn(cluster, 0), userOn(cluster, 1)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		rdb := redis.NewClusterClient(&redis.ClusterOptions{Addrs: cluster.Addrs(), ReadTimeout: 10 * time.Minute})
		t.Cleanup(func() { _ = rdb.Close() })
		s := quotatest.OnRedis(t, rdb, opts)
		s.MustAdd(stuck, upload)
		before := s.MustAdd(free, upload)
		cluster.Primaries[0].Hang()
		defer cluster.Primaries[0].Resume()

		ctx, cancel := context.WithCancel(t.Context())
		answer := make(chan []quota.Result)
		go func() {
			results, _ := s.Apply(ctx, []quota.Event{{User: stuck, ID: t.Name()}, {User: free, ID: t.Name(), Delta: upload}})
			answer <- results
		}()
		servertest.Await(t, "the other shard's write", func() error {
			if s.MustGet(free).Files == before.Files {
				return errors.New("not counted yet")
			}
			return nil
		})
		assert.True(t, s.Send(t.Context(), free, t.Name()).Duplicate)
		cancel()
		require.Error(t, (<-answer)[0].Err)
	})
}

func TestAScanCoversACluster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 1)
	store := quotatest.RedisStore(t, cluster.Client(), quota.RedisOptions{WaitReplicas: 1, WaitTimeout: 4 * time.Second})
	s := quotatest.On(t, store)
	for i := range 3 {
		s.MustAdd(userOn(cluster, i), upload)
	}
	scan := func() error {
		users := map[string]bool{}
		err := store.Scan(t.Context(), quota.Day{}, quota.Day{}, func(page []quota.Counter) error {
			for _, c := range page {
				users[c.User] = true
			}
			return nil
		})
		require.True(t, err != nil || len(users) == 3, "the scan found only %v", users)
		return err
	}
	require.NoError(t, scan())

	cluster.Primaries[0].Kill()
	awaitPrimary(t, cluster.Replicas[0])
	servertest.Await(t, "a scan without the dead primary", scan)
}

func TestAWriteFollowsASlotToAnEmptyNode(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 1, 0)
	s := quotatest.OnRedis(t, cluster.Client(), quota.RedisOptions{RetryFor: -1})
	s.MustAdd("u", upload)
	slot, _ := cluster.Slot(quotatest.KeyOfU)
	newcomer := cluster.AddPrimary()
	move := redistest.BeginMove(slot, cluster.Primaries[0], newcomer)
	move.Key(quotatest.KeyOfU)
	assert.Equal(t, uploads(2), s.MustAdd("u", upload))
	assert.Equal(t, quota.Result{Total: uploads(3)}, s.Send(t.Context(), "u", "e"))
	move.Finish()
	assert.Equal(t, uploads(4), s.MustAdd("u", upload))
	quotatest.AwaitExpiries(t, newcomer)
}
