package reconcile_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/progress"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/reconcile"
)

// A night is a run at 03:00 on 3 March, of the two days before, on a store with a consumer.
type night struct {
	*testing.T
	store  *restorable
	source map[quota.Key]quota.Usage
	reads  int
	now    time.Time
	// whileWaiting is called when the run finds that it must wait.
	whileWaiting func()
}

var (
	nightBegins = time.Date(2026, time.March, 3, 3, 0, 0, 0, time.UTC)
	afterNight  = nightBegins.Add(time.Minute)
	firstDay    = quota.Key{User: "ann", Day: quota.DayOf(nightBegins).AddDays(-2)}
	secondDay   = quota.Key{User: "ann", Day: quota.DayOf(nightBegins).AddDays(-1)}
)

// A restorable store has a new epoch after each lookup, once it is set to fail over.
type restorable struct {
	*memstore.Store
	failsOver bool
	epoch     int64
	// lacksExpiries makes it show its counters as Redis does before their EXPIRE.
	lacksExpiries bool
}

func (s *restorable) Lookup(ctx context.Context, keys []quota.Key) ([]quota.Counter, error) {
	if s.failsOver {
		s.epoch++
	}
	counters, err := s.Store.Lookup(ctx, keys)
	return s.shown(counters), err
}

func (s *restorable) Scan(ctx context.Context, from, to quota.Day, visit func([]quota.Counter) error) error {
	return s.Store.Scan(ctx, from, to, func(page []quota.Counter) error { return visit(s.shown(page)) })
}

func (s *restorable) shown(counters []quota.Counter) []quota.Counter {
	for i := range counters {
		if s.lacksExpiries {
			counters[i].TTL = quota.NoExpiry
		}
	}
	return counters
}

func (s *restorable) Progress(ctx context.Context) (quota.Progress, error) {
	p, err := s.Store.Progress(ctx)
	p.Epoch = s.epoch
	return p, err
}

func newNight(t *testing.T, p progress.Position) *night {
	store, err := memstore.New(nil)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	n := &night{T: t, now: nightBegins, store: &restorable{Store: store}, source: map[quota.Key]quota.Usage{secondDay: use(1, 100)}}
	n.add(secondDay, use(2, 1000))
	n.record(p)
	return n
}

func (n *night) add(key quota.Key, delta quota.Usage) {
	require.NoError(n, n.store.Add(n.Context(), quota.Write{Key: key, Delta: delta}).Err)
}

func (n *night) record(p progress.Position) {
	p.Name, p.Group, p.Partitions = "binlog", "quota", max(p.Partitions, 1)
	record, err := progress.Read(n.Context(), n.store.Store)
	require.NoError(n, err)
	require.NoError(n, record.Put(n.Context(), []progress.Position{p}))
}

func (n *night) value(key quota.Key) quota.Usage {
	counters, err := n.store.Lookup(n.Context(), []quota.Key{key})
	require.NoError(n, err)
	return counters[0].Usage
}

func (n *night) try(currentRows bool) (*reconcile.Report, error) {
	opts := reconcile.Options{From: firstDay.Day, To: secondDay.Day, Apply: true, Wait: -1, Now: func() time.Time { return n.now }}
	if n.whileWaiting != nil {
		opts.Wait = time.Hour
		opts.OnProgress = func(p reconcile.Progress) {
			if p.Waiting > 0 {
				n.whileWaiting()
			}
		}
	}
	return reconcile.Run(n.Context(), n.store, &opts, reconcile.Source{
		Live: true, CurrentRows: currentRows,
		Read: func(_ context.Context, _ reconcile.Period, emit func(reconcile.Record) error) error {
			n.reads++
			for key, usage := range n.source {
				require.NoError(n, emit(reconcile.Record{Key: key, Usage: usage}))
			}
			return nil
		},
	})
}

func (n *night) run() *reconcile.Report {
	report, err := n.try(false)
	require.NoError(n, err)
	return report
}

var byUploadDay = progress.Rules{UploadDay: true}

func TestADeleteInFlightIsNotTakenOffTwice(t *testing.T) {
	n := newNight(t, progress.Position{Rules: byUploadDay, Through: nightBegins.Add(-5 * time.Second)})
	n.whileWaiting = func() {
		n.add(secondDay, use(-1, -900))
		n.record(progress.Position{Rules: byUploadDay, Through: afterNight})
	}
	report := n.run()
	assert.Equal(t, reconcile.StoreReport{Counters: 1, Largest: []reconcile.Difference{}}, report.Stores[0])
	assert.Equal(t, use(1, 100), n.value(secondDay))
	assert.Equal(t, 1, n.reads)
}

func TestWhatAConsumerMustHaveShown(t *testing.T) {
	midnight, quiet := secondDay.Day.AddDays(1).Start(time.UTC), afterNight.Add(progress.QuietFor)
	for name, tc := range map[string]struct {
		progress.Position
		passed bool
		says   string
	}{
		"a later change":              {progress.Position{Rules: byUploadDay, Through: afterNight}, true, ""},
		"a change at the very moment": {progress.Position{Rules: byUploadDay, Through: nightBegins}, false, "must pass 2026-03-03 03:00:01"},
		"a partition that is unread":  {progress.Position{Rules: byUploadDay, Through: afterNight, Partitions: 2}, false, "has not shown"},
		"silence":                     {progress.Position{Rules: byUploadDay, Quiet: quiet}, true, "A stopped connector"},
		"silence before the source":   {progress.Position{Rules: byUploadDay, Quiet: nightBegins.Add(5 * time.Second)}, false, "must pass"},
		"silence of heartbeats":       {progress.Position{Rules: byUploadDay, Quiet: quiet, Seen: progress.Seen{Heartbeats: true}}, false, "must pass"},
		"the end of a closed day":     {progress.Position{Through: midnight}, true, ""},
		"less than that":              {progress.Position{Through: midnight.Add(-time.Second)}, false, "must pass 2026-03-03 00:00:00"},
		"that, with rows of any day":  {progress.Position{Through: midnight, Seen: progress.Seen{Rows: true}}, false, "must pass"},
		"retirement":                  {progress.Position{Rules: byUploadDay, Retired: true}, true, ""},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNight(t, tc.Position)
			report := n.run()
			if tc.passed {
				assert.Zero(t, report.Left())
				assert.Equal(t, use(1, 100), n.value(secondDay))
			} else {
				assert.EqualValues(t, 1, report.Stores[0].Busy)
				assert.Equal(t, []string{"binlog/quota"}, report.Behind)
				assert.Equal(t, use(2, 1000), n.value(secondDay))
			}
			if tc.says == "" {
				assert.Empty(t, report.Warnings)
			} else {
				assert.Contains(t, report.Warnings[0], tc.says)
			}
		})
	}
}

func TestTheDaysThatAConsumerHasPassedAreCorrected(t *testing.T) {
	n := newNight(t, progress.Position{Through: secondDay.Day.Start(time.UTC).Add(time.Hour)})
	n.source[firstDay] = use(1, 1)
	assert.EqualValues(t, 1, n.run().Left())
	assert.Equal(t, use(1, 1), n.value(firstDay))
	assert.Equal(t, use(2, 1000), n.value(secondDay))
}

func TestWhatIsStillMovingIsLeft(t *testing.T) {
	for name, tc := range map[string]struct {
		move func(*night)
		want quota.Usage
		left int64
	}{
		"the counter":          {func(n *night) { n.add(secondDay, use(0, 1)) }, use(2, 1001), 1},
		"the source":           {func(n *night) { n.source[secondDay] = use(1, 101) }, use(2, 1000), 1},
		"the source, back":     {func(n *night) { n.source[secondDay] = use(2, 1000) }, use(2, 1000), 0},
		"the store, to a copy": {func(n *night) { n.store.failsOver = true }, use(2, 1000), 1},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNight(t, progress.Position{Rules: byUploadDay})
			n.whileWaiting = func() {
				tc.move(n)
				n.record(progress.Position{Rules: byUploadDay, Through: afterNight})
			}
			assert.Equal(t, tc.left, n.run().Stores[0].Busy)
			assert.Equal(t, tc.want, n.value(secondDay))
		})
	}
}

// A new primary key is a delete and an insert, which can count at different times. Between
// them, the counter has the value that it had before the upload.
func TestAHalfCountedChangeOfKeyIsNotCorrected(t *testing.T) {
	file, noFile := use(1, 100), use(-1, -100)
	for name, tc := range map[string]struct {
		then func(*night)
		want quota.Usage
	}{
		"the file stays": {func(*night) {}, use(3, 1100)},
		"the file is deleted": {func(n *night) {
			n.source[secondDay] = use(2, 1000)
			n.add(secondDay, noFile)
		}, use(2, 1000)},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNight(t, progress.Position{Rules: byUploadDay})
			n.source[secondDay] = use(3, 1100)
			countedUpToNow := func() {
				n.now = n.now.Add(time.Minute)
				n.record(progress.Position{Rules: byUploadDay, Through: n.now})
			}
			n.whileWaiting = func() {
				n.add(secondDay, file)
				n.add(secondDay, noFile)
				countedUpToNow()
				n.whileWaiting = func() {
					n.add(secondDay, file)
					tc.then(n)
					countedUpToNow()
				}
			}
			assert.Equal(t, reconcile.StoreReport{Counters: 1, Largest: []reconcile.Difference{}}, n.run().Stores[0])
			assert.Equal(t, tc.want, n.value(secondDay))
		})
	}
}

// A correction would mark the counter, and so keep a consumer from healing it.
func TestAnExpiryThatAConsumerIsAboutToSetIsNotCorrected(t *testing.T) {
	for name, tc := range map[string]struct {
		staysWithout bool
		corrected    int64
	}{
		"it is set":       {},
		"it is never set": {staysWithout: true, corrected: 1},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNight(t, progress.Position{Rules: byUploadDay})
			n.source[secondDay] = n.value(secondDay)
			n.store.lacksExpiries = true
			n.whileWaiting = func() {
				n.store.lacksExpiries = tc.staysWithout
				n.record(progress.Position{Rules: byUploadDay, Through: afterNight})
			}
			got := n.run().Stores[0]
			assert.Equal(t, tc.corrected, got.NoExpiry)
			assert.Equal(t, tc.corrected, got.Corrected)
			assert.Equal(t, 1, n.reads)
		})
	}
}

func TestAnExpiryIsSetThoughTheWaitRunsOut(t *testing.T) {
	n := newNight(t, progress.Position{Rules: byUploadDay})
	n.source[secondDay] = n.value(secondDay)
	n.store.lacksExpiries = true
	report := n.run()
	assert.EqualValues(t, 1, report.Stores[0].Corrected)
	assert.Zero(t, report.Left())
}

func TestTheSourceIsReadAgainOnlyWhileADifferenceCanMove(t *testing.T) {
	for name, tc := range map[string]struct {
		progress.Position
		reads int
	}{
		"any day can change":     {progress.Position{Rules: byUploadDay, Through: afterNight}, 3},
		"the day is closed":      {progress.Position{Through: afterNight}, 1},
		"the wait has run out":   {progress.Position{Rules: byUploadDay, Through: nightBegins}, 2},
		"no consumer is running": {progress.Position{Rules: byUploadDay, Retired: true}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNight(t, tc.Position)
			n.run()
			assert.Equal(t, tc.reads, n.reads)
		})
	}
}

func TestCurrentRowsAreRefusedWhereTheyCannotTellTheDay(t *testing.T) {
	resized, deleted := progress.Seen{Rewrite: nightBegins}, progress.Seen{HardDelete: nightBegins}
	for name, tc := range map[string]struct {
		rules   progress.Rules
		seen    progress.Seen
		refused bool
	}{
		"a resize":              {seen: resized, refused: true},
		"a hard delete":         {seen: deleted, refused: true},
		"one before the period": {seen: progress.Seen{Rewrite: nightBegins.AddDate(0, 0, -3)}},
		"by the upload's day":   {rules: byUploadDay, seen: resized.With(deleted)},
		"that, of uploads only": {rules: progress.Rules{UploadDay: true, UploadsOnly: true}, seen: deleted, refused: true},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNight(t, progress.Position{Rules: tc.rules})
			n.whileWaiting = func() { n.record(progress.Position{Rules: tc.rules, Through: afterNight, Seen: tc.seen}) }
			_, err := n.try(true)
			if tc.refused {
				require.ErrorIs(t, err, reconcile.ErrNoHistory)
				assert.Equal(t, use(2, 1000), n.value(secondDay))
			} else {
				require.NoError(t, err)
				assert.Equal(t, use(1, 100), n.value(secondDay))
			}
		})
	}
}
