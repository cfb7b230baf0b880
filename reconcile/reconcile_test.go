package reconcile_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/reconcile"
)

func TestADryRunReportsAndChangesNothing(t *testing.T) {
	held := totals{"right": use(1, 10), "wrong": use(5, 20), "extra": use(2, 300), "zero": {}}
	store := memory(t, held)
	truth := totals{"right": use(1, 10), "wrong": use(4, 70), "missing": use(3, 1000), "nothing": {}}

	assert.Equal(t, reconcile.StoreReport{
		Counters: 4, Wrong: 1, Missing: 1, Extra: 1, Left: 3, Lowered: 2, Over: use(3, 300), Under: use(3, 1050),
		Largest: []reconcile.Difference{
			{Key: key("missing"), Kind: reconcile.Missing, New: use(3, 1000)},
			{Key: key("extra"), Kind: reconcile.Extra, Old: use(2, 300)},
			{Key: key("wrong"), Kind: reconcile.Wrong, Old: use(5, 20), New: use(4, 70)},
		},
	}, run(t, store, &reconcile.Options{Now: now}, truth.source()))
	assert.Equal(t, held, stored(t, store))
}

func TestTheReportKeepsTheTenLargestAndNeverWraps(t *testing.T) {
	truth := totals{"a": use(1, math.MaxInt64), "b": use(1, math.MaxInt64)}
	for i := range int64(30) {
		truth[fmt.Sprint("user", i)] = use(1, i)
	}
	got := run(t, memory(t, nil), apply(), truth.source())
	require.Len(t, got.Largest, 10)
	assert.Equal(t, []string{"a", "user29", "user22"}, []string{got.Largest[0].User, got.Largest[2].User, got.Largest[9].User})
	assert.Equal(t, use(32, math.MaxInt64), got.Under)
}

func TestThePeriod(t *testing.T) {
	feb20 := march1.AddDays(-9)
	ahead := time.FixedZone("", 13*60*60) // where it is March 3 already
	for name, c := range map[string]struct {
		opts     reconcile.Options
		from, to quota.Day
		err      error
	}{
		"yesterday":          {from: march1, to: march1},
		"yesterday in zone":  {opts: reconcile.Options{Location: ahead}, from: march2, to: march2},
		"up to yesterday":    {opts: reconcile.Options{From: feb20}, from: feb20, to: march1},
		"the last day alone": {opts: reconcile.Options{To: feb20}, from: feb20, to: feb20},
		"today":              {opts: reconcile.Options{From: march2}, err: reconcile.ErrOpenDay},
		"today, forced":      {opts: reconcile.Options{To: march2, Force: true}, err: reconcile.ErrOpenDay},
		"today, allowed":     {opts: reconcile.Options{From: march2, AllowOpenDay: true}, from: march2, to: march2},
		"reversed":           {opts: reconcile.Options{From: march1, To: feb20}, err: quota.ErrInvalid},
		"no such shard":      {opts: reconcile.Options{Shard: 3, Shards: 2}, err: quota.ErrInvalid},
		"negative rate":      {opts: reconcile.Options{Rate: -1}, err: quota.ErrInvalid},
	} {
		t.Run(name, func(t *testing.T) {
			c.opts.Now, c.opts.Force = now, true
			report, err := reconcile.Run(t.Context(), memory(t, nil), &c.opts, records())
			if require.ErrorIs(t, err, c.err); err == nil {
				assert.Equal(t, [2]quota.Day{c.from, c.to}, [2]quota.Day{report.From, report.To})
			}
		})
	}
	_, err := reconcile.Run(t.Context(), memory(t, nil), &reconcile.Options{Force: true, Apply: true})
	require.ErrorIs(t, err, quota.ErrInvalid, "no source is not an empty one")
}

func TestASourceThatLooksIncompleteIsRefused(t *testing.T) {
	value := use(2, 20)
	lowered := many(200, value)
	maps.Copy(lowered, many(41, use(3, 19)))
	for name, c := range map[string]struct {
		counters int
		source   reconcile.Source
		refusal  string
	}{
		"empty":              {1, records(), "the source is empty"},
		"of another day":     {1, records(reconcile.Record{Key: quota.Key{User: "u", Day: march2}}), "its rows are for 2026-03-02"},
		"a fifth zeroed":     {200, many(160, value).source(), ""},
		"more zeroed":        {200, many(159, value).source(), "41 of 200 counters"},
		"more lowered":       {200, lowered.source(), "41 of 200 counters"},
		"all raised":         {200, many(200, use(3, 30)).source(), ""},
		"most of a hundred":  {100, many(1, value).source(), ""},
		"most of a few more": {101, many(1, value).source(), "100 of 101 counters"},
	} {
		t.Run(name, func(t *testing.T) {
			store, opts := memory(t, many(c.counters, value)), apply()
			if opts.Force = c.refusal != ""; opts.Force {
				_, err := reconcile.Run(t.Context(), store, apply(), c.source)
				require.ErrorIs(t, err, reconcile.ErrRefused)
				require.ErrorContains(t, err, c.refusal)
				require.Equal(t, many(c.counters, value), stored(t, store))
			}
			got := run(t, store, opts, c.source)
			assert.Positive(t, got.Corrected)
			assert.Zero(t, got.Left)
		})
	}
}

func TestOneLostDayOfManyIsRefused(t *testing.T) {
	store, opts := memory(t, nil), apply()
	opts.From = march1.AddDays(-9)
	var all []reconcile.Record
	for i := range 10 * 101 {
		all = append(all, reconcile.Record{Key: quota.Key{User: fmt.Sprint(i), Day: opts.From.AddDays(i / 101)}, Usage: use(1, 1)})
	}
	run(t, store, opts, records(all...))
	report, err := reconcile.Run(t.Context(), store, opts, records(all[101:]...))
	require.ErrorIs(t, err, reconcile.ErrRefused)
	assert.Equal(t, "the source is empty for 2026-02-20, which has 101 counters", report.Refusal)
	assert.False(t, report.Applied)
}

func TestAFaultAnywhereInTheSourceChangesNothing(t *testing.T) {
	broken := errors.New("broken")
	huge := reconcile.Record{Key: key("zz"), Usage: use(1, math.MaxInt64)}
	for want, last := range map[error]reconcile.Source{
		broken:            {Read: func(context.Context, reconcile.Period, func(reconcile.Record) error) error { return broken }},
		quota.ErrOverflow: records(huge, huge),
		quota.ErrInvalid: {Read: func(_ context.Context, _ reconcile.Period, emit func(reconcile.Record) error) error {
			_ = emit(reconcile.Record{Key: key("")}) // The run must notice by itself.
			return nil
		}},
	} {
		store := memory(t, totals{"a": use(1, 1)})
		report, err := reconcile.Run(t.Context(), store, apply(), many(2000, use(1, 1)).source(), last)
		require.ErrorIs(t, err, want)
		assert.Nil(t, report)
		assert.Equal(t, totals{"a": use(1, 1)}, stored(t, store))
	}
}

func TestAWriteDuringALiveSourceIsLeftAlone(t *testing.T) {
	store := memory(t, totals{"busy": use(1, 10), "caught up": use(1, 10), "quiet": use(1, 10)})
	database := reconcile.Source{Live: true, Read: func(ctx context.Context, p reconcile.Period, emit func(reconcile.Record) error) error {
		add(t, store, totals{"busy": use(1, 5), "caught up": use(1, 5)}) // before its snapshot
		defer add(t, store, totals{"busy": use(1, 7)})                   // and after
		return totals{"busy": use(2, 15), "caught up": use(2, 15), "quiet": use(9, 90)}.source().Read(ctx, p, emit)
	}}
	got := run(t, store, apply(), database)
	assert.Equal(t, totals{"busy": use(3, 22), "caught up": use(2, 15), "quiet": use(9, 90)}, stored(t, store))
	assert.Equal(t, [3]int64{1, 1, 1}, [3]int64{got.Busy, got.Left, got.Corrected})
}

func TestAScanThatRepeatsOrMissesCounters(t *testing.T) {
	store := memory(t, totals{"twice": use(1, 1), "missed": use(2, 2), "missed and wrong": use(3, 3)})
	unsteady := hooked{Store: store, page: func(page []quota.Counter) []quota.Counter {
		return slices.DeleteFunc(slices.Concat(page, page), func(c quota.Counter) bool { return c.User != "twice" })
	}}
	truth := totals{"twice": use(5, 5), "missed": use(2, 2), "missed and wrong": use(4, 4)}
	got := run(t, unsteady, apply(), truth.source())
	assert.Equal(t, totals{"twice": use(5, 5), "missed": use(2, 2), "missed and wrong": use(3, 3)}, stored(t, store))
	assert.Equal(t, [3]int64{1, 1, 1}, [3]int64{got.Counters, got.Corrected, got.Busy})

	run(t, store, apply(), truth.source())
	assert.Equal(t, truth, stored(t, store))
}

func TestAStoreThatFailsStopsTheRun(t *testing.T) {
	store, truth, calls := memory(t, nil), many(2000, use(1, 1)), 0
	failing := hooked{Store: store, correct: func(batch []quota.Correction) []error {
		if calls++; calls == 1 {
			return nil
		}
		return slices.Repeat([]error{quota.ErrUnavailable}, len(batch))
	}}
	report, err := reconcile.Run(t.Context(), failing, apply(), truth.source())
	require.ErrorIs(t, err, quota.ErrUnavailable)
	assert.Equal(t, 2, calls)
	assert.Len(t, stored(t, store), int(report.Stores[0].Corrected))
	assert.Equal(t, report.Left(), run(t, store, apply(), truth.source()).Corrected)
}

func TestAReadThatIsTooOldCorrectsNothing(t *testing.T) {
	store, clock := memory(t, nil), clocktest.At(now())
	slow := hooked{Store: store, afterScan: func() { clock.Advance(quota.CorrectionMemory) }}
	_, err := reconcile.Run(t.Context(), slow, &reconcile.Options{Apply: true, Now: clock.Now}, many(1, use(1, 1)).source())
	require.ErrorContains(t, err, "too long ago")
	assert.Empty(t, stored(t, store))
}

func TestShardsTakeEachUserOnce(t *testing.T) {
	for _, first := range []int{0, 1} {
		store, truth := memory(t, many(300, use(1, 1))), many(280, use(2, 5))
		for shard := first; shard < first+3; shard++ {
			opts := apply()
			opts.Shard, opts.Shards = shard, 3
			assert.InDelta(t, 100, run(t, store, opts, truth.source()).Corrected, 25)
		}
		assert.Zero(t, run(t, store, &reconcile.Options{Now: now}, truth.source()).Left)
	}
	var corrected int64
	for shard := range 4 {
		opts := apply()
		opts.Shard, opts.Shards = shard, 4
		corrected += run(t, memory(t, nil), opts, many(1, use(1, 1)).source()).Corrected
	}
	assert.EqualValues(t, 1, corrected, "a shard without a user has no empty source")
}

func TestRateAndProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var last reconcile.Progress
		opts, began := apply(), time.Now()
		opts.Rate, opts.OnProgress = 100, func(p reconcile.Progress) { last = p }
		run(t, memory(t, many(500, use(1, 1))), opts, many(600, use(2, 5)).source())
		assert.InDelta(t, 17, time.Since(began).Seconds(), 0.2, "500 scanned, 600 confirmed and 600 corrected")
		assert.Equal(t, reconcile.Progress{Rows: 600, Scanned: 500, Differences: 600, Corrected: 600}, last)
	})
}

func TestAgreesWithAModel(t *testing.T) {
	record := rapid.Custom(func(t *rapid.T) reconcile.Record {
		return reconcile.Record{
			Key:   quota.Key{User: rapid.SampledFrom([]string{"a", "A", "a\x00", "ab", "é"}).Draw(t, "user"), Day: march1.AddDays(rapid.IntRange(-1, 1).Draw(t, "day"))},
			Usage: use(rapid.Int64Range(-2, 2).Draw(t, "files"), rapid.Int64Range(-2, 2).Draw(t, "bytes")),
			ID:    rapid.SampledFrom([]string{"", "", "b", "\x00b", "c"}).Draw(t, "id"),
		}
	})
	rapid.Check(t, func(r *rapid.T) {
		store, want := memory(t, nil), map[quota.Key]quota.Usage{}
		for _, held := range rapid.SliceOf(record).Draw(r, "store") {
			total := store.Add(t.Context(), quota.Write{Key: held.Key, Delta: held.Usage}).Total
			if want[held.Key] = total; held.Day == march1 {
				want[held.Key] = quota.Usage{}
			}
		}
		source, seen := rapid.SliceOf(record).Draw(r, "source"), map[[2]string]bool{}
		for _, s := range source {
			if id := [2]string{s.User, s.ID}; !seen[id] {
				if seen[id] = s.ID != ""; s.Day == march1 {
					want[s.Key] = use(want[s.Key].Files+s.Files, want[s.Key].Bytes+s.Bytes)
				}
			}
		}
		_, err := reconcile.Run(t.Context(), store, &reconcile.Options{Apply: true, Force: true, Now: now}, records(source...))
		require.NoError(r, err)
		got, err := store.Lookup(t.Context(), slices.Collect(maps.Keys(want)))
		require.NoError(r, err)
		for _, c := range got {
			require.Equal(r, want[c.Key], c.Usage, c.Key)
		}
	})
}
