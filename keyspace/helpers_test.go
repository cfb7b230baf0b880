package keyspace

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/quota/quota/internal/testing/clocktest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// idle returns a keyspace whose cycle runs only when the test calls it, and
// that must be consistent when the test ends.
func idle(t *testing.T, opts Options) (*Keyspace, *clocktest.Clock) {
	t.Helper()
	clock := clocktest.New()
	opts.Now = clock.Now
	k, err := newIdle(&opts)
	require.NoError(t, err)
	t.Cleanup(func() { requireConsistent(t, k) })
	return k, clock
}

// requireConsistent works out again all that the keyspace keeps up to date.
func requireConsistent(t *testing.T, k *Keyspace) {
	t.Helper()
	var used int64
	for i := range k.shards {
		s := &k.shards[i]
		var timers, intHashes int
		soonest := int64(never)
		for position := range s.keys.len() {
			it := s.keys.at(position)
			found, r := s.keys.find(it.name, it.hash)
			require.Equal(t, position, found)
			used += keyBytes(it.name) + r.value.bytes()
			soonest = min(soonest, r.deadline)
			if _, ok := r.value.(*intHash); ok {
				intHashes++
			}
			if r.deadline != never {
				timers++
				require.Equal(t, timer{r.deadline, position}, *s.timers.at(r.timer))
				require.LessOrEqual(t, s.timers.at((r.timer-1)/heapArity).deadline, r.deadline)
			}
		}
		require.Equal(t, timers, s.timers.len)
		require.Equal(t, intHashes, s.index.intHashes)
		require.Equal(t, soonest, s.soonest.Load())
		require.Empty(t, s.busy)
	}
	require.Equal(t, used, k.used.Load())
}

// names returns prefix0, prefix1 and so on.
func names(prefix string, n int) []string {
	list := make([]string, n)
	for i := range list {
		list[i] = prefix + strconv.Itoa(i)
	}
	return list
}

// neighbour returns another key in the shard of key.
func neighbour(k *Keyspace, key string) string {
	for i := 0; ; i++ {
		if other := key + strconv.Itoa(i); k.slotOf(other).shard == k.slotOf(key).shard {
			return other
		}
	}
}

func scanAll(k *Keyspace, pattern string) []string {
	all, cursor := k.Scan(0, pattern, 3)
	for cursor != 0 {
		var keys []string
		keys, cursor = k.Scan(cursor, pattern, 3)
		all = append(all, keys...)
	}
	return all
}

// must returns the result of a call that cannot fail in its test.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
