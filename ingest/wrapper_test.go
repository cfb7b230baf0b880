package ingest

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

// opaque hides all that a store can do beyond [quota.Store].
type opaque struct{ quota.Store }

// unsupported has the method of a [quota.IDFinder] without the ability.
type unsupported struct{ quota.Store }

func (unsupported) FindIDs(context.Context, []quota.UserID) ([]quota.IDState, error) {
	return nil, errors.ErrUnsupported
}

func regionsFile(t *testing.T) string {
	return writeFile(t, "user,day,bytes,region\n"+strings.Repeat("a,2026-03-01,1,eu\na,2026-03-01,1,us\n", 1000))
}

func TestInputCountsOnceWithAndWithoutAWrapper(t *testing.T) {
	wrappers := map[string]func(quota.Store) quota.Store{
		"bare":        func(s quota.Store) quota.Store { return s },
		"opaque":      func(s quota.Store) quota.Store { return opaque{s} },
		"unsupported": func(s quota.Store) quota.Store { return unsupported{s} },
	}
	inputs := map[string][]string{
		regionsFile(t):         {"a,2026-03-01,2000,2000"},
		"testdata/canal.jsonl": expected(t, "changes.utc.csv"),
	}
	for _, kind := range storeKinds {
		for _, order := range [][]string{{"bare", "opaque", "unsupported", "bare"}, {"opaque", "bare", "opaque"}} {
			for path, want := range inputs {
				store := openStore(t, newStoreURL(t, kind))
				for _, name := range order {
					j := newJob(t, wrappers[name](store), &quota.Options{}, Options{Tables: []string{"media.files"}})
					require.NoError(t, j.Files(t.Context(), path))
					assert.ElementsMatch(t, want, stored(t, store), "%s, %s of %v", kind, name, order)
				}
			}
		}
	}
}

func TestAWrapperCountsNewInputBesideThatOfABareStore(t *testing.T) {
	store := openStore(t, newStoreURL(t, "redis"))
	require.NoError(t, newJob(t, store, nil, Options{}).Files(t.Context(), regionsFile(t)))
	other := writeFile(t, "user,day,bytes\n"+strings.Repeat("b,2026-03-01,2\n", 2000))
	for _, through := range []quota.Store{opaque{store}, opaque{store}, store} {
		require.NoError(t, newJob(t, through, nil, Options{}).Files(t.Context(), other))
		assert.ElementsMatch(t, []string{"a,2026-03-01,2000,2000", "b,2026-03-01,2000,4000"}, stored(t, store))
	}
}

func TestAWrapperRefusesOtherRowsOfASummedFile(t *testing.T) {
	store := openStore(t, newStoreURL(t, "redis"))
	path := regionsFile(t)
	require.NoError(t, newJob(t, store, nil, Options{Where: []string{"region=eu"}}).Files(t.Context(), path))
	require.ErrorIs(t, newJob(t, opaque{store}, nil, Options{}).Files(t.Context(), path), ErrOtherRows)
	assert.Equal(t, []string{"a,2026-03-01,1000,1000"}, stored(t, store))
}

func TestRedeliveredMessagesCountOnceThroughAWrapper(t *testing.T) {
	store := openStore(t, newStoreURL(t, "redis"))
	var messages []Message
	for i := range 4 {
		messages = append(messages, Message{Value: []byte(maxwell("insert", edit(row1, `"id":1`, fmt.Sprint(`"id":`, i)), "null"))})
	}
	require.NoError(t, newJob(t, opaque{store}, nil, Options{}).Messages(t.Context(), messages[:1]))
	require.NoError(t, newJob(t, store, nil, Options{}).Messages(t.Context(), messages[:2]))
	j := newJob(t, opaque{store}, nil, Options{})
	require.NoError(t, j.Messages(t.Context(), messages))
	assert.EqualValues(t, 2, j.Summary().Duplicates)
	assert.EqualValues(t, 2, j.Summary().Events)
}

func TestSumsOfOtherRowsBothReachTheRedisThatIsShared(t *testing.T) {
	for _, kind := range []string{"redis", "scripts"} {
		url := newStoreURL(t, kind)
		path := regionsFile(t)
		for _, region := range []string{"eu", "us"} {
			both, err := quota.NewSwitch(newStore(t), openStore(t, url), quota.Both, nil)
			require.NoError(t, err)
			require.NoError(t, newJob(t, both, nil, Options{Where: []string{"region=" + region}}).Files(t.Context(), path))
			require.NoError(t, both.Flush(t.Context()))
			require.NoError(t, both.Close())
		}
		assert.Equal(t, []string{"a,2026-03-01,2000,2000"}, stored(t, openStore(t, url)), kind)
	}
}
