// Package model_test runs random calls and faults on whole stacks of stores, and checks
// what they answer against a plain reference. A new feature gets a step or a stack here.
//
//	go test ./internal/testing/model -args -seeds 100
//
// A failure prints its steps. The seed fixes those, but not the timing of background work.
package model_test

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

var seeds = flag.Uint64("seeds", 1, "how many seeds to try on each stack")

const steps = 200

var users = []string{"u", "v {2}"}

func TestMain(m *testing.M) { quotatest.Main(m) }

func TestEveryStackAgreesWithTheReference(t *testing.T) {
	for _, s := range stacks {
		for seed := range *seeds {
			t.Run(fmt.Sprintf("%s/%d", s.name, seed), func(t *testing.T) {
				t.Parallel()
				w := newWorld(t, s, seed)
				defer w.end()
				for range steps {
					w.step()
				}
				w.settle()
			})
		}
	}
}

// A world is a service, and what should be true of it.
type world struct {
	*testing.T
	stack
	random *rand.Rand
	clock  *clocktest.Clock
	limits []quota.Limit
	// These are the clients' options, which differ by seed.
	totals, uploadsOnly bool
	server              *redistest.Server // nil if the store is local
	shared              quota.Store       // nil otherwise
	dir                 string
	all                 []*process

	first     quota.Day
	accounts  map[string]*account
	named     []*upload
	committed []*history
	events    []*event
	// disturbed is set from a fault until the next settle. Until then a process may
	// lack what another has done.
	disturbed bool
	trace     []string

	lostMu sync.Mutex
	lost   []quota.Write
}

func newWorld(t *testing.T, s stack, seed uint64) *world {
	w := &world{
		T: t, stack: s, random: rand.New(rand.NewPCG(seed, uint64(len(s.name)))), clock: clocktest.New(), dir: t.TempDir(),
		limits: []quota.Limit{quota.MaxFiles(12), quota.MaxBytes(1500).Over(2)}, accounts: map[string]*account{},
	}
	w.first = w.today().AddDays(-1)
	w.totals = (seed%3 != 1 || seed%5 == 4) && !s.hidesTotals
	w.uploadsOnly = seed%3 == 0 || seed%5 == 2
	if w.totals {
		w.limits = append(w.limits, quota.MaxBytes(1800).InTotal())
	}
	for _, user := range users {
		w.accounts[user] = newAccount(w.uploadsOnly)
	}
	if s.local != nil {
		w.shared = s.local(t, w.dir)
	} else {
		w.server = redistest.Start(t)
	}
	for i := range s.processes {
		p := &process{world: w, number: i, dir: t.TempDir(), bufferDir: t.TempDir(), mode: quota.Mode((seed + 1) % 4)}
		if w.server != nil {
			p.proxy = redistest.StartProxy(w.server)
		}
		p.start()
		w.all = append(w.all, p)
	}
	// An outage before the stores have met would leave counts that no share explains.
	w.heal()
	return w
}

func (w *world) end() {
	for _, p := range w.all {
		p.stop()
	}
	if w.shared != nil {
		assert.NoError(w, w.shared.Close())
	}
	if w.Failed() {
		w.Log("\n" + strings.Join(w.trace, "\n"))
	}
}

func (w *world) today() quota.Day { return quota.DayOf(w.clock.Now()) }

func (w *world) note(format string, args ...any) {
	w.trace = append(w.trace, fmt.Sprintf(format, args...))
}

// isOneView reports whether every process sees all that has happened.
func (w *world) isOneView() bool { return !w.disturbed && !w.isApart() }

// isApart reports whether each process counts in a LevelDB of its own.
func (w *world) isApart() bool { return len(w.all) > 1 && w.all[0].leadsOnLevelDB() }

func pick[T any](w *world, items []T) T { return items[w.random.IntN(len(items))] }

func (w *world) step() {
	p := pick(w, w.all)
	switch n := w.random.IntN(100); {
	case n < 84:
		pick(w, calls)(p, pick(w, users))
	case n < 87:
		w.pass(10 * time.Minute)
	case n < 88 && w.today().Sub(w.first) < 10:
		w.settle() // A write that waits for half of its id's window is reported as lost.
		w.passMidnight(p)
	case n < 90:
		w.restart(p)
	case n < 93:
		w.breakLink(p)
	case n < 96:
		w.settle()
	case n < 99:
		w.changeMode(quota.Mode(w.random.IntN(4)))
	case w.random.IntN(4) == 0:
		w.failOver()
	}
	if w.isOneView() {
		w.check(pick(w, w.all))
	}
}

func (w *world) pass(d time.Duration) {
	w.note("%s pass", d)
	w.clock.Advance(d)
	for _, a := range w.accounts {
		a.dropLapsed(w.clock.Now())
	}
}

// passMidnight has a late callback come first, as any reading could sweep its lapsed hold away.
func (w *world) passMidnight(p *process) {
	user := pick(w, users)
	p.reserveAs(user)
	w.pass(24 * time.Hour)
	p.callBack(user)
}

func (w *world) restart(p *process) {
	w.note("%d restarts", p.number)
	if w.name == "LevelDB" {
		require.NoError(w, w.shared.Close())
		w.shared = openLevelDB(w.T, w.dir)
		for _, other := range w.all {
			other.restart()
		}
		return
	}
	p.restart()
}

func (p *process) restart() {
	p.stop()
	for _, u := range p.open {
		if u.id == "" && p.both != nil { // Nobody is left to end it, so it need not move.
			p.accounts[u.user].doubt(u.key)
		}
	}
	p.open = nil
	p.start()
}

func (w *world) breakLink(p *process) {
	if w.server == nil {
		return
	}
	hadOneView := w.isOneView()
	if hadOneView {
		w.check(p)
	}
	w.disturbed = true
	if w.random.IntN(3) == 0 {
		command := pick(w, []string{"hincrby", "evalsha", "hset", "hdel", "hvals"})
		w.note("%d will lose the reply to %s", p.number, command)
		p.proxy.LoseReplyTo(command)
		return
	}
	w.note("%d is cut off", p.number)
	p.proxy.SetDown(true)
	if hadOneView && p.offline != nil {
		w.checkLocalHolds(p)
	}
}

// checkLocalHolds is for a process that has just read every user, and then lost Redis. It
// may lack the holds of others, but must not keep those of uploads that have ended.
func (w *world) checkLocalHolds(p *process) {
	for _, user := range users {
		allowances, err := p.client.Remaining(w.Context(), user)
		p.answered(err, "Remaining %q", user)
		held := w.accounts[user].held(quota.Day{}, quota.Day{}, "")
		for _, got := range allowances {
			require.LessOrEqual(w, got.Held, amountOf(held.high, got.Limit.Unit), "%+v", got)
		}
	}
}

// failOver promotes a replica that has every write.
func (w *world) failOver() {
	if w.server == nil {
		return
	}
	w.settle()
	w.note("failover")
	replica := redistest.StartReplica(w.server)
	replica.Do("replicaof", "no", "one")
	for _, p := range w.all {
		p.proxy.SwitchTo(replica)
	}
	w.server.Kill()
	w.server = replica
	w.disturbed = true
}

// heal ends the faults, and does what the runbook asks for after one.
func (w *world) heal() {
	for _, p := range w.all {
		if p.proxy != nil {
			p.proxy.Heal()
		}
	}
	for _, p := range w.all {
		w.retry("a process to catch up", p.catchUp)
	}
	w.takeLost()
	w.disturbed = false
}

func (w *world) retry(what string, try func() error) {
	w.Helper()
	servertest.Await(w.T, what, try)
}

func (p *process) catchUp() error {
	if p.offline != nil {
		if err := p.offline.Flush(p.Context()); err != nil || p.offline.Status().Offline {
			return cmp.Or(err, errors.New("it is offline"))
		}
	}
	if _, err := p.client.Get(p.Context(), "any", p.today()); err != nil || p.both == nil || p.both.Idle() != nil {
		return err
	}
	_, err := p.both.Sync(p.Context())
	return err
}

// settle brings about one view, and checks it through every process.
func (w *world) settle() {
	w.note("settle")
	if w.heal(); w.isApart() {
		w.changeMode(quota.BothRedisFirst)
	}
	w.awaitCleanUps()
	for _, p := range w.all {
		w.check(p)
	}
}

// awaitCleanUps gives the stores time for the removals that a fault has left to the background.
func (w *world) awaitCleanUps() {
	for _, p := range w.all {
		w.retry("the stores to agree with the reference", func() error { return w.compare(p) })
	}
}

func (w *world) changeMode(to quota.Mode) {
	if w.all[0].both == nil {
		return
	}
	w.note("mode %s", to)
	w.heal()
	mirroring := quota.BothRedisFirst
	if w.all[0].leadsOnLevelDB() {
		mirroring = quota.Both
	}
	for _, mode := range []quota.Mode{mirroring, to} {
		for _, p := range w.all {
			w.retry("the mode to change", func() error { return p.both.SetMode(mode) })
			p.mode = mode
		}
		w.heal()
	}
	if w.isOneView() {
		w.awaitCleanUps()
	}
}

func (w *world) onLost(write quota.Write, err error) {
	assert.ErrorIs(w, err, quota.ErrOutcomeUnknown, "only a fault can lose a write")
	w.lostMu.Lock()
	defer w.lostMu.Unlock()
	w.lost = append(w.lost, write)
}

// takeLost allows for the writes that offline mode accepted, and then reported as unknown.
func (w *world) takeLost() {
	w.lostMu.Lock()
	defer w.lostMu.Unlock()
	for _, write := range w.lost {
		w.note("lost %+v", write)
		assert.NotContains(w, write.ID, "upload-committed:", "that write is no caller's")
		w.accounts[write.User].doubtCount(write.Delta, write.Day)
		w.keepHoldOf(write)
	}
	w.lost = nil
}

func (w *world) check(p *process) {
	w.Helper()
	require.NoError(w, w.compare(p))
}

// compare reads every user's counts and limits through p.
func (w *world) compare(p *process) error {
	for _, user := range users {
		a := w.accounts[user]
		days, err := p.client.Range(w.Context(), user, w.first, w.today())
		if err != nil {
			return err
		}
		var sum span
		for _, d := range days {
			if !a.days[d.Day].has(d.Usage) {
				return fmt.Errorf("process %d: %q has %+v, and should have %+v", p.number, user, d, a.days[d.Day])
			}
			sum = sum.plus(spanOf(d.Usage, true))
		}
		if !a.sum.has(sum.low) {
			return fmt.Errorf("process %d: %q has %+v in all, and should have %+v", p.number, user, sum.low, a.sum)
		}
		if err := cmp.Or(w.compareTotal(p, user), w.compareAllowances(p, user)); err != nil {
			return fmt.Errorf("process %d: %q: %w", p.number, user, err)
		}
	}
	return nil
}

func (w *world) compareTotal(p *process, user string) error {
	if !w.totals {
		return nil
	}
	total, err := p.client.Total(w.Context(), user)
	if want := w.accounts[user].total; err == nil && !want.has(total) {
		return fmt.Errorf("the total is %+v, and should be %+v", total, want)
	}
	return err
}

func (w *world) compareAllowances(p *process, user string) error {
	allowances, err := p.client.Remaining(w.Context(), user)
	for _, got := range allowances {
		a, unit := w.accounts[user], got.Limit.Unit
		used, held := a.standing(got.Limit, w.today(), "")
		switch {
		case got.Used < amountOf(used.low, unit) || got.Used > max(amountOf(used.high, unit), 0):
			return fmt.Errorf("%+v should have used %+v", got, used)
		case got.Held < amountOf(held.low, unit) || got.Held > amountOf(held.high, unit):
			return fmt.Errorf("%+v should hold %+v, which is %+v", got, held, a.holds)
		}
	}
	return err
}
