package ingest

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/testing/redistest"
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
