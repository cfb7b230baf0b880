package quotatest

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

// Contents returns a store's values that are not zero, and their expiries.
func Contents(t *testing.T, store quota.Store) (map[quota.Key]quota.Usage, map[quota.Key]time.Time) {
	t.Helper()
	values, expiries := map[quota.Key]quota.Usage{}, map[quota.Key]time.Time{}
	require.NoError(t, store.Scan(t.Context(), quota.Day{}, quota.Day{}, func(page []quota.Counter) error {
		for _, c := range page {
			if c.Usage != (quota.Usage{}) {
				values[c.Key], expiries[c.Key] = c.Usage, time.Now().Add(c.TTL)
			}
		}
		return nil
	}))
	return values, expiries
}

// RequireEqual compares the values and expiries of two stores.
func RequireEqual(t *testing.T, a, b quota.Store) {
	t.Helper()
	values, expiries := Contents(t, a)
	otherValues, otherExpiries := Contents(t, b)
	require.NotEmpty(t, values)
	require.Equal(t, values, otherValues)
	for key, expiry := range expiries {
		require.WithinDuration(t, expiry, otherExpiries[key], time.Second, "the expiry of %v", key)
	}
}

// Users returns n names.
func Users(n int) []string {
	users := make([]string, n)
	for i := range users {
		users[i] = fmt.Sprint("user", i)
	}
	return users
}
