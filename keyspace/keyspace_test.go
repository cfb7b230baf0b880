package keyspace

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestIncrementsAllHappenOrNone(t *testing.T) {
	for name, create := range map[string]func(*Keyspace) error{
		"intHash": func(k *Keyspace) error {
			return k.HIncrByAll("k", []Increment{{Field: "a", By: 1}, {Field: "b", By: math.MaxInt64}}, Forever)
		},
		"plain hash": func(k *Keyspace) error {
			_, err := k.HSet("k", map[string]string{"a": "1", "b": "9223372036854775807"}, Forever)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			k, _ := idle(t, Options{})
			require.NoError(t, create(k))
			twice := []Increment{{Field: "a", By: 2}, {Field: "a", By: 3}}
			require.NoError(t, k.HIncrByAll("k", twice, Forever))
			assert.Equal(t, []Increment{{"a", 2, 3}, {"a", 3, 6}}, twice)

			for _, first := range []string{"a", "new"} {
				require.ErrorIs(t, k.HIncrByAll("k", []Increment{{Field: first, By: 1}, {Field: "b", By: 1}}, Forever), ErrOverflow)
				assert.Equal(t, map[string]string{"a": "6", "b": "9223372036854775807"}, must(k.HGetAll("k")))
			}
		})
	}
}

func TestAWriteOfNothingCreatesNothing(t *testing.T) {
	k, _ := idle(t, Options{})
	must(k.SAdd("k", nil, Forever))
	must(k.HSet("k", nil, Forever))
	must(k.LPush("k", nil, Forever))
	require.NoError(t, k.HIncrByAll("k", nil, Forever))
	require.ErrorIs(t, k.HIncrByAll("k", []Increment{{By: math.MaxInt64}, {By: 1}}, Forever), ErrOverflow)
	assert.Equal(t, Stats{}, k.Stats())
}

func TestTalliesStayApartWhileTheIndexResizes(t *testing.T) {
	k, _ := idle(t, Options{})
	keys := slices.Concat(names("k", 6000), names(strings.Repeat("k", wideKeyBytes-3), 2000))
	want := map[string]int64{}
	for range 80_000 {
		key := keys[rand.IntN(len(keys))]
		if rand.IntN(10) == 0 {
			k.Del(key)
			delete(want, key)
		} else if want[key]++; must(k.HIncrBy(key, "f", 1, Forever)) != want[key] {
			t.Fatalf("%s is not %d", key, want[key])
		}
	}
}

// changing takes pages of a scan. Between them it adds names, and later removes
// them, so that the table grows and shrinks under the cursor.
func changing(page func(cursor uint64) ([]string, uint64), add, remove func(string)) (seen map[string]bool) {
	seen = map[string]bool{}
	passing := names("passing", 4000)
	for _, name := range passing[:2000] {
		add(name)
	}
	for cursor, step := uint64(0), 0; step == 0 || cursor != 0; step++ {
		var found []string
		found, cursor = page(cursor)
		for _, name := range found {
			seen[name] = true
		}
		for range 100 {
			if name := passing[rand.IntN(len(passing))]; step < 20 {
				add(name)
			} else {
				remove(name)
			}
		}
	}
	return seen
}

func TestAScanMissesNothingThatStays(t *testing.T) {
	k, _ := idle(t, Options{})
	for name, c := range map[string]struct {
		page        func(uint64) ([]string, uint64)
		add, remove func(string)
	}{
		"keys": {
			func(cursor uint64) ([]string, uint64) { return k.Scan(cursor, "", 40) },
			func(name string) { must(k.SetNX(name, "", Forever)) },
			func(name string) { k.Del(name) },
		},
		"members": {
			func(cursor uint64) ([]string, uint64) {
				members, next, err := k.SScan("set", cursor, 40)
				return must(members, err), next
			},
			func(name string) { must(k.SAdd("set", []string{name}, Forever)) },
			func(name string) { must(k.SRem("set", name)) },
		},
		"fields": {
			func(cursor uint64) ([]string, uint64) {
				fields, next, err := k.HScan("hash", cursor, 40)
				return slices.Collect(maps.Keys(must(fields, err))), next
			},
			func(name string) { must(k.HIncrBy("hash", name, 1, Forever)) },
			func(name string) { must(k.HDel("hash", name)) },
		},
	} {
		staying := names("staying", 2000)
		for i, passing := range names("passing", len(staying)) {
			c.add(passing)
			c.add(staying[i])
		}
		seen := changing(c.page, c.add, c.remove)
		assert.Empty(t, slices.DeleteFunc(staying, func(name string) bool { return seen[name] }), name)
	}
}

func TestAHugeCollectionHoldsUpOnlyItsOwnKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, clock := idle(t, Options{Policy: AllKeysRandom})
		must(k.SAdd("huge", names("", 10*maxLockedWork), time.Second))
		finish, deleted := make(chan struct{}), make(chan bool, 1)
		go func() { assert.NoError(t, view(k, "huge", everything, func(*set) { <-finish })) }()
		synctest.Wait()
		go func() { deleted <- k.Del("huge") }()

		clock.Advance(time.Second)
		k.cycle(0)
		assert.False(t, k.evictOne())
		require.NoError(t, k.Set(neighbour(k, "huge"), "v"))
		synctest.Wait()
		assert.Empty(t, deleted)
		assert.Equal(t, 2, k.Stats().Keys)

		close(finish)
		assert.False(t, <-deleted, "it has expired meanwhile")
	})
}
