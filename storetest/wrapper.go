package storetest

import (
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

const brokenPromise = "a wrapper with Unwrap must pass users, days, ids and amounts on unchanged. If it changes them, remove its Unwrap"

var wrapperTests = []test{
	{"UnwrapLeadsToTheSameData", func(f *fixture) {
		wrapper, ok := f.Store.(interface{ Unwrap() quota.Store })
		if !ok {
			f.Skip("it has no Unwrap")
		}
		write := quota.Write{Key: f.key("42"), Delta: usage(3, 700), ID: "upload-1"}
		require.NoError(f, f.Store.Add(f.Context(), write).Err)

		for ok {
			inner := wrapper.Unwrap()
			counters, err := inner.Lookup(f.Context(), []quota.Key{write.Key})
			require.NoError(f, err)
			require.Equal(f, write.Delta, counters[0].Usage, brokenPromise)
			assert.Equal(f, quota.Result{Total: write.Delta, Duplicate: true}, inner.Add(f.Context(), write), brokenPromise)
			wrapper, ok = inner.(interface{ Unwrap() quota.Store })
		}
	}},
}
