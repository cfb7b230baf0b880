package ingest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/childtest"
	"github.com/quota/quota/internal/redistest"
	"github.com/quota/quota/internal/storeurl"
)

var storeKinds = []string{"leveldb", "redis", "scripts"}

// newStoreURL names an empty store. Plain Redis forbids scripts and transactions.
func newStoreURL(t testing.TB, kind string) string {
	switch kind {
	case "leveldb":
		return "leveldb:" + t.TempDir()
	case "scripts":
		return "redis://" + redistest.Start(t).Addr + "?scripts=true"
	default:
		login := redistest.Start(t).Restricted()
		return fmt.Sprintf("redis://%s:%s@%s", login.Username, login.Password, login.Addr)
	}
}

func openStore(t testing.TB, raw string) quota.Store {
	url, err := storeurl.Parse(raw)
	require.NoError(t, err)
	backend, err := url.Open(storeurl.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, backend.Close()) })
	return backend.Store
}

func TestCasesGiveTheirTotalsAlsoWhenRunTwice(t *testing.T) {
	for _, kind := range storeKinds {
		for _, c := range []struct {
			input, want string
			zone        *time.Location
		}{
			{"uploads.csv", "uploads.utc.csv", time.UTC},
			{"uploads.csv", "uploads.shanghai.csv", shanghai(t)},
			{"canal.jsonl", "changes.utc.csv", time.UTC},
			{"debezium.jsonl", "changes.utc.csv", time.UTC},
			{"maxwell.jsonl", "changes.utc.csv", time.UTC},
		} {
			t.Run(kind+" "+c.input+" "+c.want, func(t *testing.T) {
				store := openStore(t, newStoreURL(t, kind))
				j := newJob(t, store, &quota.Options{Location: c.zone}, Options{Tables: []string{"media.files"}})
				for range 2 {
					require.NoError(t, j.Files(t.Context(), "testdata/"+c.input))
					assert.ElementsMatch(t, expected(t, c.want), stored(t, store))
				}
			})
		}
	}
}

// Each row has a user of its own, so the counters show what became of each.
func TestResumeAfterKill(t *testing.T) {
	const rows = 4 * batchRecords
	if arg, ok := childtest.Arg(); ok {
		url, path, _ := strings.Cut(arg, "\n")
		j := newJob(t, openStore(t, url), nil, Options{OnProgress: func(_, done int64) {
			if done == batchRecords { // Aim the kill at the middle of the next batch.
				time.AfterFunc(rand.N(10*time.Millisecond), func() { fmt.Println("counting") })
			}
			if done >= rows-batchRecords {
				time.Sleep(time.Minute) // The kill is late.
			}
		}})
		require.NoError(t, j.Files(t.Context(), path))
		return
	}

	content := []byte(header)
	for i := range rows {
		if i%2 == 0 {
			content = fmt.Append(content, i)
		}
		content = fmt.Appendf(content, ",u%d,2026-03-01,7\n", i)
	}
	path := writeFile(t, string(content))
	for _, kind := range storeKinds {
		url := newStoreURL(t, kind)
		child := childtest.Start(t, url+"\n"+path)
		require.True(t, child.Output.Scan())
		require.Equal(t, "counting", child.Output.Text())
		child.Wait()

		store := openStore(t, url)
		j := newJob(t, store, nil, Options{})
		if err := j.Files(t.Context(), path); kind != "redis" || !errors.Is(err, quota.ErrOutcomeUnknown) {
			require.NoError(t, err, kind)
		}
		s := j.Summary()
		t.Logf("%s: %d counted before the kill, %d after, %d unknown", kind, s.Duplicates, s.Events, s.Unknown)
		assert.True(t, s.Duplicates >= batchRecords && s.Events >= batchRecords, "%s was not killed midway", kind)
		assert.Len(t, j.rejects, int(s.Unknown))
		assertOnceUnlessListed(t, store, rows, j.rejects)
	}
}

func assertOnceUnlessListed(t *testing.T, store quota.Store, rows int, listed []Reject) {
	unknown := map[string]bool{}
	for _, r := range listed {
		unknown[r.Event.User] = true
	}
	exact := 0
	for _, row := range stored(t, store) {
		if user, value, _ := strings.Cut(row, ",2026-03-01,"); unknown[user] {
			require.Contains(t, []string{"1,7", "1,0", "0,7", "0,0"}, value, user)
		} else {
			require.Equal(t, "1,7", value, user)
			exact++
		}
	}
	assert.Equal(t, rows-len(unknown), exact)
}
