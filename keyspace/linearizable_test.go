package keyspace

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/clocktest"
)

// A world is the model of two keys and a clock, in seconds.
type world struct {
	now  int
	keys [2]cell
}

type cell struct {
	kind     Type // empty if the key is absent
	n        int  // the number held, or the elements of a list
	deadline int  // zero for none
}

// A call runs on the keyspace, and on the model, and must print the same.
type call struct {
	real  func() string
	model func(w *world) string
}

// addTo models a write that adds n to a key, or creates it with two seconds to live.
func addTo(w *world, key int, kind Type, n int) (int, error) {
	c := &w.keys[key]
	switch c.kind {
	case "":
		*c = cell{kind: kind, deadline: w.now + 2}
	case kind:
	default:
		return 0, ErrWrongType
	}
	c.n += n
	return c.n, nil
}

func calls(k *Keyspace, clock *clocktest.Clock, keys [2]string, i int) []call {
	const ttl = 2 * time.Second
	key, many := keys[i], names("", maxLockedWork+1)
	pair := call{
		func() string {
			increments := []Increment{{Field: "a", By: 1}, {Field: "b", By: 2}}
			if err := k.HIncrByAll(key, increments, ttl); err != nil {
				return fmt.Sprint(0, 0, err)
			}
			return fmt.Sprint(increments[0].Total, increments[1].Total, nil)
		},
		func(w *world) string { n, err := addTo(w, i, Hash, 1); return fmt.Sprint(n, 2*n, err) },
	}
	return append(slices.Repeat([]call{pair}, 10), []call{{
		func() string { return fmt.Sprint(k.IncrBy(key, 1, ttl)) },
		func(w *world) string { return fmt.Sprint(addTo(w, i, String, 1)) },
	}, {
		func() string { return fmt.Sprint(k.RPush(key, many, ttl)) },
		func(w *world) string { return fmt.Sprint(addTo(w, i, List, len(many))) },
	}, {
		func() string { _, err := k.HDel(key, "c"); return fmt.Sprint(err == nil) }, // expands an intHash
		func(w *world) string { return fmt.Sprint(w.keys[i].kind == "" || w.keys[i].kind == Hash) },
	}, {
		func() string { return fmt.Sprint(k.Set(key, "5")) },
		func(w *world) string { w.keys[i] = cell{kind: String, n: 5}; return fmt.Sprint(nil) },
	}, {
		func() string { return fmt.Sprint(k.Del(key)) },
		func(w *world) string { old := w.keys[i]; w.keys[i] = cell{}; return fmt.Sprint(old.kind != "") },
	}, {
		func() string { return fmt.Sprint(k.Rename(key, keys[1-i]) == nil) },
		func(w *world) string {
			exists := w.keys[i].kind != ""
			if exists {
				w.keys[1-i], w.keys[i] = w.keys[i], cell{}
			}
			return fmt.Sprint(exists)
		},
	}, {
		func() string { return fmt.Sprint(must(k.Expire(key, time.Second, Always))) },
		func(w *world) string {
			if w.keys[i].kind != "" {
				w.keys[i].deadline = w.now + 1
			}
			return fmt.Sprint(w.keys[i].kind != "")
		},
	}, {
		func() string { return fmt.Sprint(k.TTL(key)) },
		func(w *world) string {
			if c := w.keys[i]; c.kind == "" {
				return fmt.Sprint(time.Duration(0), false)
			} else if c.deadline != 0 {
				return fmt.Sprint(time.Duration(c.deadline-w.now)*time.Second, true)
			}
			return fmt.Sprint(Forever, true)
		},
	}, {
		func() string { clock.Advance(time.Second); k.cycle(0); return "" },
		func(w *world) string {
			w.now++
			for i, c := range w.keys {
				if c.deadline == w.now {
					w.keys[i] = cell{}
				}
			}
			return ""
		},
	}}...)
}

func TestConcurrentHistoriesAreLinearizable(t *testing.T) {
	model := porcupine.Model{
		Init: func() any { return world{} },
		Step: func(state, input, output any) (bool, any) {
			w := state.(world)
			want := input.(call).model(&w)
			return want == output, w
		},
	}
	for round := range 200 {
		k, clock := idle(t, Options{})
		k.opts.Now = func() time.Time { // lets others in, where a call has read the time and not yet acted
			defer runtime.Gosched()
			return clock.Now()
		}
		keys := [2]string{"a", "b"}
		if round%2 == 0 {
			keys[1] = neighbour(k, keys[0])
		}
		choices := append(calls(k, clock, keys, 0), calls(k, clock, keys, 1)...)

		var (
			wg        sync.WaitGroup
			order     atomic.Int64
			histories [4][]porcupine.Operation
		)
		for client := range histories {
			wg.Go(func() {
				random := rand.New(rand.NewPCG(uint64(round), uint64(client)))
				for range 40 {
					c, began := choices[random.IntN(len(choices))], order.Add(1)
					output := c.real()
					histories[client] = append(histories[client], porcupine.Operation{
						ClientId: client, Input: c, Call: began, Output: output, Return: order.Add(1),
					})
				}
			})
		}
		wg.Wait()
		require.True(t, porcupine.CheckOperations(model, slices.Concat(histories[:]...)), "round %d", round)
	}
}

func TestARenameShutsOutIncrementsOfItsTargetBeforeItReadsTheClock(t *testing.T) {
	k, clock := idle(t, Options{})
	require.NoError(t, k.SetEx("from", "5", time.Second))
	for range 2 { // the second increment enters the key in the index
		must(k.HIncrBy("to", "a", 1, Forever))
	}
	at := k.slotOf("to")
	target := at.index.find(at.hash)
	require.NotNil(t, target)

	var admitted []bool
	k.opts.Now = func() time.Time {
		admitted = append(admitted, target.addIndexed(k, "to", []Increment{{Field: "a", By: 1}}))
		return clock.Now()
	}
	require.NoError(t, k.Rename("from", "to"))
	require.NotEmpty(t, admitted)
	require.NotContains(t, admitted, true)
}
