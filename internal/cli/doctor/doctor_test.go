package doctor

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/leveldbstore"
)

func TestLevelDB(t *testing.T) {
	dir, clock := t.TempDir(), clocktest.New()
	check := func(first ...quota.Counter) []string {
		store, err := leveldbstore.Open(dir, &leveldbstore.Options{Now: clock.Now, SweepEvery: -1})
		report, failure := Unreadable(err)
		if err == nil {
			defer store.Close()
			require.NoError(t, store.Put(t.Context(), first))
			report, failure = LevelDB(t.Context(), store)
		}
		require.NoError(t, failure)
		return concerns(t, report)
	}
	counters := make([]quota.Counter, 2000)
	for i := range counters {
		counters[i].Key = quota.Key{User: strconv.Itoa(i), Day: quota.DayOf(clock.Now())}
	}
	assert.Empty(t, check(counters...))
	clock.Advance(quota.DefaultTTL + time.Hour)
	assert.Equal(t, []string{"advice size"}, check())

	db, err := leveldb.OpenFile(dir, nil)
	require.NoError(t, err)
	records := db.NewIterator(nil, nil)
	for range 10 {
		require.True(t, records.Next())
	}
	require.NoError(t, db.Put(records.Key(), []byte("?"), nil))
	records.Release()
	require.NoError(t, db.CompactRange(util.Range{}))
	require.NoError(t, db.Close())
	assert.Equal(t, []string{"problem integrity", "advice size"}, check())

	tables, err := filepath.Glob(filepath.Join(dir, "*.ldb"))
	require.NoError(t, err)
	for _, table := range tables {
		content, err := os.ReadFile(table)
		require.NoError(t, err)
		content[len(content)/4] ^= 1
		require.NoError(t, os.WriteFile(table, content, 0o600))
	}
	assert.Equal(t, []string{"problem integrity"}, check())
}

func TestSpikes(t *testing.T) {
	const busy = 3 * spikeWork
	type stretch struct {
		from, to time.Duration
		work     int64
	}
	for name, tc := range map[string]struct {
		stretches []stretch
		want      []int64
	}{
		"steady traffic":      {stretches: []stretch{{0, 24 * time.Hour, busy}}},
		"short-lived keys":    {stretches: []stretch{{0, time.Minute, busy}}},
		"a busy day":          {stretches: []stretch{{24 * time.Hour, 48 * time.Hour, busy}}},
		"too few to matter":   {stretches: []stretch{{time.Hour, time.Hour + time.Second, spikeWork - 1}}},
		"a burst in a minute": {[]stretch{{time.Minute, 3 * time.Minute, busy}}, []int64{12 * busy}},
		"two above steady traffic": {[]stretch{
			{0, 24 * time.Hour, busy}, {time.Hour, time.Hour + time.Second, 9 * busy}, {5 * time.Hour, 5*time.Hour + time.Second, 19 * busy},
		}, []int64{20 * busy, 10 * busy}},
	} {
		line := newTimeline(clocktest.New().Now())
		for _, s := range tc.stretches {
			for in := s.from; in < s.to; in += slotSeconds * time.Second {
				line.add(line.now.Add(in), load{work: s.work})
			}
		}
		var got []int64
		for _, s := range line.markSpikes() {
			got = append(got, s.work)
		}
		assert.Equal(t, tc.want, got, name)
	}
}

func TestHistogramFollowsTheZone(t *testing.T) {
	zone := time.FixedZone("IST", 5*3600+1800)
	at := func(month time.Month, day, hour int) time.Time {
		return time.Date(2026, month, day, hour, 0, 0, 0, zone)
	}
	a, b := newTimeline(at(3, 1, 12)), newTimeline(at(3, 1, 12))
	a.add(at(3, 2, 23).Add(time.Minute), load{1, 2, 2})
	b.add(at(3, 2, 23).Add(59*time.Minute), load{1, spikeWork, spikeWork})
	a.add(at(3, 3, 0), load{1, 2, 2})
	a.add(at(3, 3, 23), load{1, 2, 2})
	b.add(at(12, 1, 0), load{1, 1, 1})
	b.markSpikes()
	assert.Equal(t, []Period{
		{at(3, 2, 23), at(3, 3, 0), 2, spikeWork + 2, true},
		{at(3, 3, 0), at(3, 4, 0), 2, 4, false},
		{at(4, 15, 0), time.Time{}, 1, 1, false},
	}, histogram([]*timeline{a, b}))
}
