package pipeline_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"golang.org/x/time/rate"

	"github.com/quota/quota/internal/testing/sqltest"
)

// workloadDays is how many days before today the files are from.
const workloadDays = 3

// reconcileWorkload returns the arguments that correct those days from the table "files".
func reconcileWorkload(db *sqltest.Server, flags ...string) []string {
	return append([]string{"reconcile", db.URL, "--table=files", "--from=" + today.AddDays(-workloadDays).String(), "--to=" + yesterday.String(), "--apply"}, flags...)
}

// A workload changes a table of files. Its seed decides the statements, though not how
// many of them a run has time for.
type workload struct {
	random *rand.Rand
	db     *sqltest.Server
	table  string
	users  int

	ids    []int // of the rows, deleted softly or not
	lastID int
	done   map[string]int
}

func newWorkload(seed uint64, db *sqltest.Server, table string, users int) *workload {
	return &workload{random: rand.New(rand.NewPCG(seed, 0)), db: db, table: table, users: users, done: map[string]int{}}
}

// start makes so many changes a second, until stop is called.
func (w *workload) start(t testing.TB, perSecond rate.Limit) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		for limiter := rate.NewLimiter(perSecond, 10); limiter.Wait(ctx) == nil; {
			kind, statement := w.next()
			if _, err := w.db.DB.Exec(statement); !assert.NoError(t, err) {
				return
			}
			w.done[kind]++
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func (w *workload) next() (kind, statement string) {
	choice, size := w.random.IntN(100), 1+w.random.Int64N(1<<30)
	if choice < 55 || len(w.ids) == 0 {
		w.lastID++
		w.ids = append(w.ids, w.lastID)
		return "inserts", insert(w.table, w.lastID, "u"+strconv.Itoa(w.random.IntN(w.users)), size, today.AddDays(-1-w.random.IntN(workloadDays)))
	}
	// Half go to a row that is moments old, so that a counter changes and changes back.
	at := w.random.IntN(len(w.ids))
	if w.random.IntN(2) == 0 {
		at = len(w.ids) - 1 - w.random.IntN(min(len(w.ids), 200))
	}
	where := " WHERE id = " + strconv.Itoa(w.ids[at])
	switch {
	case choice < 72:
		return "resizes", fmt.Sprintf("UPDATE %s SET size = %d", w.table, size) + where
	case choice < 84:
		return "soft deletes", "UPDATE " + w.table + " SET deleted_at = NOW()" + where
	case choice < 96:
		w.ids = slices.Delete(w.ids, at, at+1)
		return "hard deletes", "DELETE FROM " + w.table + where
	}
	w.lastID++
	w.ids[at] = w.lastID
	return "key changes", fmt.Sprintf("UPDATE %s SET id = %d", w.table, w.lastID) + where
}
