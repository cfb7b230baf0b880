// Package e2e_test kills, freezes and cuts off real servers and processes, and
// checks the counts through the exported API.
package e2e_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/memstore"
)

func TestMain(m *testing.M) { quotatest.Main(m) }

var upload, usage, uploads = quotatest.Upload, quotatest.Usage, quotatest.Uploads

var march1 = quota.DayOf(clocktest.New().Now())

func memoryStore(t *testing.T) *memstore.Store {
	store, err := memstore.New(nil)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

// openURL opens a store until the test ends.
func openURL(t *testing.T, raw string) quota.Store {
	url, err := storeurl.Parse(raw)
	require.NoError(t, err)
	backend, err := url.Open(storeurl.Options{Logger: quotatest.Quiet})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, backend.Close()) })
	return backend.Store
}

// totals returns each user's value on march1.
func totals(t *testing.T, store quota.Store) map[string]quota.Usage {
	found := map[string]quota.Usage{}
	require.NoError(t, store.Scan(t.Context(), march1, march1, func(page []quota.Counter) error {
		for _, c := range page {
			found[c.User] = c.Usage
		}
		return nil
	}))
	return found
}

// killWhenItSays starts the test again in a child, and kills that at its first line.
func killWhenItSays(t *testing.T, line, arg string) {
	child := childtest.Start(t, arg)
	require.True(t, child.Output.Scan())
	require.Equal(t, line, child.Output.Text())
	child.Wait()
}
