package reconcile_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/reconcile"
)

// A totalsRig is a service that keeps totals, on a clock that its store shares.
type totalsRig struct {
	*testing.T
	*quota.Client
	clock *clocktest.Clock
	age   func(time.Duration)
}

func withTotals(t *testing.T, test func(totalsRig)) {
	start := func(t *testing.T, store quota.Store, clock *clocktest.Clock, age func(time.Duration)) {
		client, err := quota.New(store, &quota.Options{Now: clock.Now, KeepTotals: true})
		require.NoError(t, err)
		defer client.Close()
		test(totalsRig{t, client, clock, age})
	}
	t.Run("memory", func(t *testing.T) {
		clock := clocktest.New()
		store, err := memstore.New(&memstore.Options{Now: clock.Now})
		require.NoError(t, err)
		start(t, store, clock, func(time.Duration) {})
	})
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		start(t, quotatest.RedisStore(t, server.Client(), opts), clocktest.New(), func(d time.Duration) { quotatest.Age(t, d, server) })
	})
}

func (r totalsRig) pass(d time.Duration) {
	r.clock.Advance(d)
	r.age(d)
}

func (r totalsRig) upload(user string) {
	_, err := r.Add(r.Context(), user, use(1, 10))
	require.NoError(r, err)
}

// inventory returns a file that is written now, and lets an hour pass on either side.
func (r totalsRig) inventory(content string) reconcile.Source {
	r.pass(time.Hour)
	defer r.pass(time.Hour)
	path := filepath.Join(r.TempDir(), "inventory.csv")
	require.NoError(r, os.WriteFile(path, []byte(content), 0o600))
	require.NoError(r, os.Chtimes(path, r.Now(), r.Now()))
	return reconcile.Files(nil, path)
}

func (r totalsRig) options() *reconcile.Options {
	return &reconcile.Options{Totals: true, Apply: true, Now: r.clock.Now}
}

func (r totalsRig) requireTotals(want totals) {
	r.Helper()
	for user, usage := range want {
		total, err := r.Total(r.Context(), user)
		require.NoError(r, err)
		require.Equal(r, usage, total, user)
	}
}

func TestAnInventoryDoesNotTakeAwayLaterUploads(t *testing.T) {
	withTotals(t, func(r totalsRig) {
		for _, user := range []string{"wrong", "gone", "active"} {
			r.upload(user)
		}
		source := r.inventory("user,files,bytes\nwrong,5,50\nactive,7,70\nnew,2,20\n")
		r.upload("active")
		r.upload("newest")
		days := stored(r.T, r.Store())

		opts := r.options()
		opts.Journal = filepath.Join(r.TempDir(), "report.jsonl")
		report := run(r.T, r.Store(), opts, source)
		assert.EqualValues(r, 3, report.Corrected)
		assert.EqualValues(r, 2, report.Busy)
		r.requireTotals(totals{"wrong": use(5, 50), "gone": {}, "new": use(2, 20), "active": use(2, 20), "newest": use(1, 10)})
		assert.Equal(r, days, stored(r.T, r.Store()))

		_, err := reconcile.Undo(r.Context(), r.Store(), &reconcile.Options{Apply: true, Now: r.clock.Now}, opts.Journal)
		require.NoError(r, err)
		r.requireTotals(totals{"wrong": use(1, 10), "gone": use(1, 10), "new": {}})

		r.pass(time.Hour)
		opts = r.options()
		opts.AsOf = r.Now()
		assert.Zero(r, run(r.T, r.Store(), opts, source).Left)
		r.requireTotals(totals{"active": use(7, 70), "newest": {}})
	})
}

func TestAnUploadUnderWayKeepsItsTotalBusy(t *testing.T) {
	withTotals(t, func(r totalsRig) {
		_, err := r.ReserveAs(r.Context(), "lapsed", "id", use(1, 10), time.Minute)
		require.NoError(r, err)
		stored, err := r.ReserveAs(r.Context(), "u", "id", use(1, 10), 24*time.Hour)
		require.NoError(r, err)
		source := r.inventory("user,size\nu,10\nlapsed,10\n")
		assert.EqualValues(r, 1, run(r.T, r.Store(), r.options(), source).Busy)

		_, err = stored.Commit(r.Context(), use(1, 10))
		require.NoError(r, err)
		r.requireTotals(totals{"u": use(1, 10), "lapsed": use(1, 10)})
	})
}

func TestATotalIsTheSumOfTheRowsThatAreNotDeleted(t *testing.T) {
	withTotals(t, func(r totalsRig) {
		run(r.T, r.Store(), r.options(), r.inventory("owner,size,created_at,is_deleted\nu,1,2019-01-01,0\nu,20,2026-03-01,0\nu,300,2026-03-01,1\n"))
		r.requireTotals(totals{"u": use(2, 21)})
	})
}

func TestCorrectingADayLeavesTheTotal(t *testing.T) {
	withTotals(t, func(r totalsRig) {
		r.upload("u")
		assert.EqualValues(r, 1, run(r.T, r.Store(), apply(), totals{"u": use(9, 90)}.source()).Corrected)
		r.requireTotals(totals{"u": use(1, 10)})
	})
}

func TestTotalsRefuseASourceThatIsCutDoubledOrOfNoTime(t *testing.T) {
	withTotals(t, func(r totalsRig) {
		var rows []string
		for _, user := range quotatest.Users(120) {
			r.upload(user)
			rows = append(rows, fmt.Sprint(user, ",10"))
		}
		const header = "user,size\n"
		for _, content := range []string{strings.Join(rows[:60], "\n"), strings.Join(append(rows, rows...), "\n")} {
			_, err := reconcile.Run(r.Context(), r.Store(), r.options(), r.inventory(header+content))
			require.ErrorIs(r, err, reconcile.ErrRefused)
		}
		_, err := reconcile.Run(r.Context(), r.Store(), r.options(), reconcile.Stream(nil, "a pipe", strings.NewReader(header+"user0,5")))
		require.ErrorIs(r, err, quota.ErrInvalid)
		r.requireTotals(totals{"user0": use(1, 10), "user119": use(1, 10)})
	})
}
