package ingest

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/leveldbstore"
)

func TestOneBadRowInAnyFileCountsNothing(t *testing.T) {
	store := newStore(t)
	good := writeFile(t, header+strings.Repeat(",a,2026-03-01,1\n", 2*batchRecords))
	bad := writeFile(t, header+"1,a,2026-03-01,1\n\n2,a,2026-03-01,big\n"+strings.Repeat("3,a\n", 20))
	j := newJob(t, store, nil, Options{})

	err := j.Files(t.Context(), good, bad)
	require.ErrorIs(t, err, ErrRejected)
	assert.ErrorContains(t, err, "21 rows, and nothing was counted")
	assert.ErrorContains(t, err, bad+`:4: column "bytes": "big" is not a size`)
	assert.Equal(t, shownRejects+1, strings.Count(err.Error(), "\n"))

	assert.ErrorIs(t, j.Files(t.Context(), good, good+".missing"), os.ErrNotExist)
	assert.ErrorContains(t, j.Files(t.Context(), good, t.TempDir()), "no data files")
	assert.ErrorContains(t, j.Files(t.Context(), good, "testdata/maxwell.jsonl"), "both media.files and media.avatars: choose with --table")
	assert.Empty(t, stored(t, store))
}

func TestSkipBadKeepsTheRejects(t *testing.T) {
	store := newStore(t)
	path := writeFile(t, header+"1,a,2026-03-01,1\n2,a,soon,2\n3,a,2026-03-01,4\n")
	j := newJob(t, store, nil, Options{SkipBad: true})
	require.NoError(t, j.Files(t.Context(), path))

	assert.Equal(t, []string{"a,2026-03-01,2,5"}, stored(t, store))
	require.Len(t, j.rejects, 1)
	assert.Equal(t, Reject{Source: path, Line: 3, Column: "day", Header: "id,user,day,bytes", Text: "2,a,soon,2", Err: j.rejects[0].Err}, j.rejects[0])
	assert.EqualValues(t, 1, j.Summary().Rejected)

	full := errors.New("the disk is full")
	j = newJob(t, store, nil, Options{SkipBad: true, OnReject: func([]Reject) error { return full }})
	assert.ErrorIs(t, j.Files(t.Context(), path), full)
}

func TestRowThatTheStoreRefusesFailsNoOther(t *testing.T) {
	store := newStore(t)
	j := newJob(t, store, nil, Options{})
	err := j.Files(t.Context(), writeFile(t, fmt.Sprintf(header+"1,a,2026-03-01,%d\n2,a,2026-03-01,1\n3,b,2026-03-01,1\n", math.MaxInt64)))

	require.ErrorIs(t, err, ErrRejected)
	assert.ErrorContains(t, err, ":3: counter would overflow")
	assert.ElementsMatch(t, []string{"a,2026-03-01,1,9223372036854775807", "b,2026-03-01,1,1"}, stored(t, store))
	require.Len(t, j.rejects, 1)
	assert.Equal(t, "2", j.rejects[0].Event.ID)
	assert.EqualValues(t, math.MaxInt64, j.Summary().Total.Bytes)
}

func TestFileWithoutIDsIsKnownByItsText(t *testing.T) {
	const twins = "user,day,bytes\na,2026-03-01,1\na,2026-03-01,1\n"
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	fmt.Fprint(w, "\ufeff"+strings.ReplaceAll(twins, "\n", "\r\n"))
	require.NoError(t, w.Close())

	store := newStore(t)
	j := newJob(t, store, nil, Options{})
	for _, content := range []string{twins, twins, packed.String()} {
		require.NoError(t, j.Files(t.Context(), writeFile(t, content)))
		assert.Equal(t, []string{"a,2026-03-01,2,2"}, stored(t, store))
	}
	assert.EqualValues(t, 4, j.Summary().Duplicates)
	assert.EqualValues(t, 6, j.Summary().WithoutID)

	require.NoError(t, j.Files(t.Context(), writeFile(t, "user,day,bytes\na,2026-03-01,1\n")))
	assert.Equal(t, []string{"a,2026-03-01,3,3"}, stored(t, store), "another file with the same first row")
}

func TestRowsAreRememberedAsLongAsTheirCounters(t *testing.T) {
	clock := clocktest.New()
	store, err := leveldbstore.Open(t.TempDir(), &leveldbstore.Options{Now: clock.Now})
	require.NoError(t, err)
	defer store.Close()
	j := newJob(t, store, &quota.Options{Now: clock.Now}, Options{})
	path := writeFile(t, header+"1,a,2026-03-01,1\n,a,2026-03-01,2\n")

	for _, wait := range []time.Duration{0, quota.DefaultTTL - time.Minute, time.Hour} {
		clock.Advance(wait)
		require.NoError(t, j.Files(t.Context(), path))
		assert.Equal(t, []string{"a,2026-03-01,2,3"}, stored(t, store), wait)
	}
	assert.EqualValues(t, 2, j.Summary().Duplicates)
}

func TestFolderOfMixedFormats(t *testing.T) {
	dir := t.TempDir()
	for name, content := range map[string]string{
		"a.csv":    header + "1,a,2026-03-01,1\n",
		"b.jsonl":  `{"id":1,"user":"a","day":"2026-03-01","bytes":1}` + "\n" + `{"user":"a","day":"2026-03-01","bytes":2}`,
		"c.tsv":    "",
		"_SUCCESS": "no table",
	} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	store := newStore(t)
	require.NoError(t, newJob(t, store, nil, Options{}).Files(t.Context(), dir))
	assert.Equal(t, []string{"a,2026-03-01,2,3"}, stored(t, store))
}

func TestEqualFilesOfTwoPartitionsBothCount(t *testing.T) {
	for _, content := range []string{"user,bytes\na,1\n", `{"user":"a","bytes":1}`} {
		dir := t.TempDir()
		for _, partition := range []string{"dt=2026-03-01", "dt=2026-03-02"} {
			require.NoError(t, os.Mkdir(filepath.Join(dir, partition), 0o700))
			require.NoError(t, os.WriteFile(filepath.Join(dir, partition, "0"), []byte(content), 0o600))
		}
		store := newStore(t)
		j := newJob(t, store, nil, Options{})
		require.NoError(t, j.Files(t.Context(), dir))
		t.Chdir(filepath.Join(dir, "dt=2026-03-02"))
		require.NoError(t, j.Files(t.Context(), "0"))
		assert.ElementsMatch(t, []string{"a,2026-03-01,1,1", "a,2026-03-02,1,1"}, stored(t, store))
		assert.Empty(t, j.Explain().Warnings)
	}
}

func TestAWiderFilterCountsOnlyTheNewRows(t *testing.T) {
	store, path := newStore(t), writeFile(t, "user,day,bytes,kind\na,2026-03-01,1,jpg\na,2026-03-01,2,png\na,2026-03-01,4,dir\n")
	for where, want := range []string{"a,2026-03-01,1,2", "a,2026-03-01,2,3"} {
		require.NoError(t, newJob(t, store, nil, Options{Where: []string{"kind=png", "kind!=dir"}[where:]}).Files(t.Context(), path))
		assert.Equal(t, []string{want}, stored(t, store))
	}
}

func TestDryRunNeverCallsTheStore(t *testing.T) {
	j := newJob(t, struct{ quota.Store }{}, nil, Options{DryRun: true, Tables: []string{"files"}})
	require.NoError(t, j.Files(t.Context(), "testdata/debezium.jsonl"))
	require.NoError(t, j.Stream(t.Context(), "stdin", strings.NewReader(header+",a,2026-03-01,1\n,a,2026-03-01,1\n")))
	assert.Equal(t, quota.Usage{Files: 3, Bytes: 302}, j.Summary().Total)
	assert.Len(t, j.Explain().First, listed)
}

func TestFileThatChangesAfterItsCheck(t *testing.T) {
	const content = header + "1,a,2026-03-01,1\n"
	change := func(to string) ([]string, error) {
		store, path := newStore(t), writeFile(t, content)
		j := newJob(t, store, nil, Options{OnProgress: func(_, done int64) {
			if done == 0 {
				require.NoError(t, os.WriteFile(path, []byte(to), 0o600))
			}
		}})
		err := j.Files(t.Context(), path)
		return stored(t, store), err
	}

	rows, err := change(content + "unchecked")
	require.NoError(t, err)
	assert.Equal(t, []string{"a,2026-03-01,1,1"}, rows)

	_, err = change(header + "1,a,2026-03-01,2\n")
	assert.ErrorContains(t, err, "changed while it was being counted")
}

func TestCancelledRunLeavesNothingInDoubt(t *testing.T) {
	const rows = 10 * batchRecords
	store, path := newStore(t), writeFile(t, header+strings.Repeat(",a,2026-03-01,1\n", rows))
	ctx, cancel := context.WithCancel(t.Context())
	j := newJob(t, intercepted{store, func(ctx context.Context, writes []quota.Write) []quota.Result {
		cancel()
		return store.Apply(ctx, writes)
	}}, nil, Options{})

	require.ErrorIs(t, j.Files(ctx, path), context.Canceled)
	counted := j.Summary().Events
	assert.Less(t, counted, int64(rows))
	assert.Empty(t, j.rejects)
	assert.Equal(t, []string{fmt.Sprintf("a,2026-03-01,%d,%[1]d", counted)}, stored(t, store))
}

func TestSummary(t *testing.T) {
	j := newJob(t, newStore(t), nil, Options{Tables: []string{"files"}})
	require.NoError(t, j.Files(t.Context(), "testdata/debezium.jsonl"))
	first, _ := quota.ParseDay("2026-03-01")
	assert.Equal(t, Summary{
		Events: 8, Duplicates: 3,
		Skipped:     map[Skip]int64{SkipTombstone: 2, SkipOtherTable: 1, SkipUnchanged: 2},
		OtherTables: []string{"media.avatars"},
		Total:       quota.Usage{Files: 1, Bytes: 300},
		Users:       3, Days: 2, FirstDay: first, LastDay: first.AddDays(1),
		Largest: []UserUsage{{"1003", quota.Usage{Files: 1, Bytes: 300}}, {User: "1001"}, {User: "1002"}},
	}, j.Summary())
}

func TestSummaryOfVeryManyUsersKeepsTheLargest(t *testing.T) {
	var sum totals
	sum.count(quota.Key{User: "large"}, quota.Usage{Bytes: 1}, 1)
	for i := range trackedUsers {
		sum.count(quota.Key{User: fmt.Sprint(i)}, quota.Usage{}, 1)
	}
	s := sum.summary()
	assert.True(t, s.Approximate)
	assert.Equal(t, "large", s.Largest[0].User)
	assert.Less(t, len(sum.users), trackedUsers)
}

func TestBadOptions(t *testing.T) {
	client, err := quota.New(newStore(t), nil)
	require.NoError(t, err)
	for _, opts := range []Options{{Format: "xml"}, {Encoding: "morse"}, {Columns: "owner"}, {DateOrder: "ydm"}, {Decimal: "dot"}, {Tables: []string{"["}}, {Dialect: "excel"}, {Where: []string{"size>5"}}} {
		_, err := New(client, &opts)
		assert.ErrorIs(t, err, quota.ErrInvalid, "%+v", opts)
	}
	_, err = New(nil, nil)
	assert.ErrorIs(t, err, quota.ErrInvalid)
}
