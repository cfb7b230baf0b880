package storetest

import (
	"errors"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

var progressTests = []test{
	{"ProgressIsReplacedByNameAndOutlivesTheCounters", func(f *fixture) {
		s, p := f.progressStore()
		assert.Empty(f, p.Records)
		kept, replaced := quota.ProgressRecord{Name: "a/0", Value: `{"é": 1}`, Version: 1 << 60}, quota.ProgressRecord{Name: "a/1", Value: "1", Version: 1}
		require.NoError(f, s.PutProgress(f.Context(), quota.Progress{Records: []quota.ProgressRecord{kept, replaced}, Epoch: p.Epoch}))
		replaced.Value, replaced.Version = "2", 2
		require.NoError(f, s.PutProgress(f.Context(), quota.Progress{Records: []quota.ProgressRecord{replaced}, Epoch: p.Epoch}))
		if f.Advance != nil {
			f.Advance(400 * day)
		}
		_, p = f.progressStore()
		assert.ElementsMatch(f, []quota.ProgressRecord{kept, replaced}, p.Records)
	}},
	{"ProgressOfAnotherEpochIsRefused", func(f *fixture) {
		s, p := f.progressStore()
		err := s.PutProgress(f.Context(), quota.Progress{Records: []quota.ProgressRecord{{Name: "a", Value: "1", Version: 1}}, Epoch: p.Epoch - 1})
		require.ErrorIs(f, err, quota.ErrConflict)
		_, p = f.progressStore()
		assert.Empty(f, p.Records)
	}},
	{"ACorrectionHasAnAge", func(f *fixture) {
		s, _ := f.progressStore()
		require.NoError(f, f.Store.Correct(f.Context(), []quota.Correction{{Key: f.key("corrected"), New: usage(1, 1)}})[0])
		f.add("added", usage(1, 1))
		within := func(age time.Duration) []bool {
			corrected, err := s.CorrectedWithin(f.Context(), []quota.Key{f.key("corrected"), f.key("added")}, age)
			require.NoError(f, err)
			return corrected
		}
		assert.Equal(f, []bool{true, false}, within(time.Hour))
		f.age(2 * time.Hour)
		assert.Equal(f, []bool{false, false}, within(time.Hour))
		assert.Equal(f, []bool{true, false}, within(quota.CorrectionMemory))
	}},
}

// progressStore skips the test for a store that keeps no progress.
func (f *fixture) progressStore() (quota.ProgressStore, quota.Progress) {
	f.Helper()
	s, ok := quota.As[quota.ProgressStore](f.Store)
	if !ok {
		f.Skip("the store is no ProgressStore")
	}
	p, err := s.Progress(f.Context())
	if errors.Is(err, errors.ErrUnsupported) {
		f.Skip("the store behind it is no ProgressStore")
	}
	require.NoError(f, err)
	return s, p
}
