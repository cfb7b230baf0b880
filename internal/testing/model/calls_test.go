package model_test

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

// calls are those of a Client. One that is listed twice is made twice as often.
var calls = []func(p *process, user string){
	(*process).add, (*process).apply, (*process).repeatEvent, (*process).checkSettings,
	(*process).reserve, (*process).reserveAs, (*process).reserveAs, (*process).reserveAgain,
	(*process).resume, (*process).resume, (*process).resize, (*process).commit, (*process).commit, (*process).commit,
	(*process).release, (*process).callBack, (*process).callBack,
}

const defaultLease = 5 * time.Minute

// An event has counted, or may have.
type event struct {
	quota.Event
	by *process
}

// An upload is a reservation in one process's hands.
type upload struct {
	*quota.Reservation
	*history
	lease time.Duration
}

// A history is what has happened to an upload, in any process.
type history struct {
	user, key string
	id        string // empty unless it is named
	// reservedBy has the processes that have placed its hold.
	reservedBy []*process
	// committedBy is nil until a commit has counted, or may have.
	committedBy *process
	unknown     bool
	actual, old quota.Usage
	// held is what it held when it was committed.
	held []hold
}

func (w *world) amount() quota.Usage { return quota.Usage{Files: 1, Bytes: 1 + w.random.Int64N(200)} }

func (w *world) delta() quota.Usage {
	delta := w.amount()
	if w.random.IntN(2) == 0 {
		return quota.Usage{Files: -delta.Files, Bytes: -delta.Bytes}
	}
	return delta
}

// answered notes a call, and fails for an error that no fault explains.
func (p *process) answered(err error, format string, args ...any) {
	p.Helper()
	p.note("%d: %s: %v", p.number, fmt.Sprintf(format, args...), err)
	switch {
	case err == nil, errors.Is(err, quota.ErrOverLimit), errors.Is(err, quota.ErrIDUsed):
	case p.disturbed && (errors.Is(err, quota.ErrUnavailable) || errors.Is(err, quota.ErrOutcomeUnknown)):
	default:
		require.NoError(p, err)
	}
}

// counted reports whether a write with that error may have counted.
func (p *process) counted(err error, user string, delta quota.Usage, days ...quota.Day) bool {
	if err != nil && !errors.Is(err, quota.ErrOutcomeUnknown) {
		return false
	}
	p.accounts[user].count(delta, err == nil, days...)
	return true
}

func (p *process) checkSettings(string) {
	if !p.disturbed {
		p.answered(p.client.Check(p.Context()), "Check")
	}
}

func (p *process) add(user string) {
	delta := p.delta()
	_, err := p.client.Add(p.Context(), user, delta)
	p.answered(err, "Add %q %v", user, delta)
	p.counted(err, user, delta, p.today())
}

func (p *process) apply(user string) {
	e := quota.Event{User: user, ID: fmt.Sprint("event ", len(p.trace)), Delta: p.delta(), At: p.clock.Now().AddDate(0, 0, -p.random.IntN(2))}
	results, _ := pick(p.world, []func() ([]quota.Result, error){
		func() ([]quota.Result, error) { return p.client.Apply(p.Context(), []quota.Event{e, e}) },
		func() ([]quota.Result, error) { return p.client.Import(p.Context(), []quota.Event{e}) },
	})()
	err := results[0].Err
	p.answered(err, "Apply %+v", e)
	if p.counted(err, user, e.Delta, quota.DayOf(e.At)) && err == nil {
		p.events = append(p.events, &event{e, p})
	}
}

// mayRepeat reports whether p can tell a repeat of what first has counted. Two LevelDBs
// that each count an id cannot always be merged right, as docs/migration.md says.
func (p *process) mayRepeat(first *process) bool {
	return p.both == nil || p == first && !p.disturbed || p.isOneView()
}

func (p *process) repeatEvent(string) {
	if len(p.events) == 0 {
		return
	}
	e := pick(p.world, p.events)
	if !p.mayRepeat(e.by) {
		return
	}
	results, _ := p.client.Apply(p.Context(), []quota.Event{e.Event})
	p.note("%d: repeat %s: %+v", p.number, e.ID, results[0])
	require.True(p, results[0].Duplicate || results[0].Err != nil || !p.isOneView(), "a repeat has counted")
}

func (p *process) reserve(user string) {
	u := &upload{history: &history{user: user, key: fmt.Sprint("upload ", len(p.trace))}, lease: defaultLease}
	want := p.amount()
	p.askForRoom(u, want, "Reserve", func() (err error) {
		u.Reservation, err = p.client.Reserve(p.Context(), user, want)
		return err
	})
}

func (p *process) reserveAs(user string) {
	id := fmt.Sprintf(pick(p.world, []string{"photos/%d {a}.jpg", "~q1report-%09d"}), len(p.trace))
	u := &upload{history: &history{user: user, key: id, id: id}}
	p.named = append(p.named, u)
	p.reserveNamed(u.history)
}

// recent returns a named upload that may still be open, or nil.
func (w *world) recent() *history {
	if len(w.named) == 0 {
		return nil
	}
	return pick(w, w.named[max(len(w.named)-6, 0):]).history
}

func (p *process) reserveAgain(string) {
	if h := p.recent(); h != nil {
		p.reserveNamed(h)
	}
}

func (p *process) reserveNamed(h *history) {
	u, want := &upload{history: h, lease: pick(p.world, []time.Duration{time.Hour, 48 * time.Hour})}, p.amount()
	p.askForRoom(u, want, "ReserveAs", func() (err error) {
		u.Reservation, err = p.client.ReserveAs(p.Context(), h.user, h.id, want, u.lease)
		return err
	})
}

func (p *process) resume(string) { p.resumeRecent() }

func (p *process) resumeRecent() *upload {
	h := p.recent()
	if h == nil {
		return nil
	}
	r, err := p.client.Resume(p.Context(), h.user, h.id)
	p.answered(err, "Resume %s", h.key)
	if err != nil {
		return nil
	}
	u := &upload{r, h, defaultLease}
	p.open = append(p.open, u)
	return u
}

func (p *process) callBack(string) {
	if u := p.resumeRecent(); u != nil {
		p.commitUpload(u)
	}
}

func (p *process) inHand() *upload {
	if len(p.open) == 0 {
		return nil
	}
	return pick(p.world, p.open[max(len(p.open)-4, 0):])
}

func (p *process) drop(u *upload) {
	p.open = slices.DeleteFunc(p.open, func(other *upload) bool { return other == u })
}

func (p *process) resize(string) {
	u := p.inHand()
	if u == nil {
		return
	}
	own := p.accounts[u.user].holds[u.key]
	if u.id == "" && len(own) == 0 {
		return // It has lapsed, and the reference has forgotten its day.
	}
	if len(own) == 1 && own[0].sure && p.isOneView() && p.random.IntN(2) == 0 {
		p.askForRoom(u, own[0].amount, "Extend", func() error { return u.Extend(p.Context()) })
		return
	}
	want := p.amount()
	p.askForRoom(u, want, "Resize", func() error { return u.Resize(p.Context(), want) })
}

// askForRoom checks the answer to a call that wants room for u, and notes what it holds then.
func (p *process) askForRoom(u *upload, want quota.Usage, call string, ask func() error) {
	a := p.accounts[u.user]
	own := a.holds[u.key]
	knowsOwn := p.isOneView() && !slices.ContainsFunc(own, func(h hold) bool { return !h.sure })
	next, asked := hold{day: p.today(), amount: want, until: p.clock.Now().Add(u.lease)}, want
	if len(own) > 0 {
		next.day, next.until = own[0].day, slices.MaxFunc([]time.Time{own[0].until, next.until}, time.Time.Compare)
		asked = growth(want, own[0].amount)
	}
	surely, maybe := a.fits(p.limits, u.key, asked, next.day, p.today())

	err := ask()
	p.answered(err, "%s %q %s %v", call, u.user, u.key, want)
	switch {
	case u.committedBy != nil:
		p.checkRefusedAsUsed(u, err)
	case errors.Is(err, quota.ErrIDUsed):
		require.NoError(p, err, "nobody has committed it")
	case knowsOwn && err == nil:
		require.True(p, maybe, "it does not fit")
	case knowsOwn:
		require.False(p, surely, "it fits")
	}
	if errors.Is(err, quota.ErrOverLimit) || errors.Is(err, quota.ErrIDUsed) {
		return
	}
	if err == nil && u.committedBy == nil && !slices.Contains(p.open, u) {
		p.open = append(p.open, u)
	}
	p.noteHold(u, next, err == nil && knowsOwn, err == nil)
}

// noteHold takes in a hold that was granted, or may have been. exact says that it has
// surely replaced the one that the reference knows.
func (p *process) noteHold(u *upload, next hold, exact, granted bool) {
	a := p.accounts[u.user]
	// A hold in a process's own LevelDB is not lost, though no other process sees it yet.
	first := granted && !p.disturbed && len(u.reservedBy) == 0 && u.committedBy == nil
	u.reservedBy = append(u.reservedBy, p)
	if exact || first {
		next.sure = true
		a.holds[u.key] = []hold{next}
		return
	}
	a.doubt(u.key)
	for _, h := range slices.Clone(a.holds[u.key]) {
		a.holds[u.key] = append(a.holds[u.key], hold{day: h.day, amount: next.amount, until: slices.MaxFunc([]time.Time{h.until, next.until}, time.Time.Compare)})
	}
	a.holds[u.key] = append(a.holds[u.key], hold{day: p.today(), amount: next.amount, until: next.until})
	if p.disturbed { // A trial can outlast the fault that has kept it from being removed.
		a.holds[u.key] = append(a.holds[u.key], hold{day: next.day, amount: next.amount, until: p.clock.Now().Add(defaultLease)})
	}
}

func (p *process) checkRefusedAsUsed(u *upload, err error) {
	if !u.unknown && (p.isOneView() || u.committedBy == p && p.isOffline() && p.sinceRestart[u.history]) {
		require.ErrorIs(p, err, quota.ErrIDUsed)
	}
}

func (p *process) isOffline() bool {
	return p.offline != nil && p.both == nil && p.offline.Status().Offline
}

// growth returns the parts of want that are more than held. Only those must fit.
func growth(want, held quota.Usage) (asked quota.Usage) {
	if want.Files > held.Files {
		asked.Files = want.Files
	}
	if want.Bytes > held.Bytes {
		asked.Bytes = want.Bytes
	}
	return asked
}

func (p *process) commit(string) {
	if u := p.inHand(); u != nil {
		p.commitUpload(u)
	}
}

func (p *process) commitUpload(u *upload) {
	a := p.accounts[u.user]
	own := a.holds[u.key]
	if u.committedBy != nil && (u.unknown || !p.mayRepeat(u.committedBy)) || u.id == "" && len(own) == 0 {
		return
	}
	p.drop(u)
	if u.committedBy == nil {
		u.actual, u.old = p.amount(), pick(p.world, []quota.Usage{{}, {}, p.amount()})
	}
	actual, old := u.actual, u.old
	var result quota.Result
	if old.Files > 0 {
		_, result.Err = u.CommitReplacing(p.Context(), actual, old)
	} else {
		result = u.CommitAs(p.Context(), "", actual)
	}
	p.answered(result.Err, "Commit %q %s %v for %v", u.user, u.key, actual, old)
	if u.committedBy != nil {
		return // A repeat changes nothing, as the next check shows.
	}
	require.False(p, result.Duplicate, "it has not counted before")

	delta := quota.Usage{Files: actual.Files - old.Files, Bytes: actual.Bytes - old.Bytes}
	if !p.counted(result.Err, u.user, delta, p.daysOf(u, own)...) {
		return
	}
	u.committedBy, u.unknown, u.held = p, result.Err != nil, own
	p.sinceRestart[u.history] = !u.unknown
	p.committed = append(p.committed, u.history)
	if u.unknown {
		a.doubt(u.key)
	} else {
		delete(a.holds, u.key)
	}
}

// daysOf returns those on which an upload with these holds may count.
func (p *process) daysOf(u *upload, own []hold) (days []quota.Day) {
	for _, h := range own {
		days = append(days, h.day)
	}
	if u.id != "" && (len(own) == 0 || !own[0].sure || !p.isOneView()) {
		days = append(days, p.today())
	}
	// A process may still know a hold that another has released.
	if until := u.Until(); u.id != "" && until.After(p.clock.Now()) && (len(own) == 0 || !own[0].sure || len(u.reservedBy) > 1) {
		days = append(days, p.today(), p.today().AddDays(-1), p.today().AddDays(-2))
	}
	slices.SortFunc(days, quota.Day.Compare)
	return slices.Compact(days)
}

// keepHoldOf is for a commit that turned out unknown, and so may keep its room.
func (w *world) keepHoldOf(write quota.Write) {
	for _, h := range w.committed {
		if write.HoldID != "" && h.user == write.User && (h.id == "" || h.id == write.ID) {
			h.unknown = true
			w.accounts[h.user].holds[h.key] = append(w.accounts[h.user].holds[h.key], h.held...)
			w.accounts[h.user].doubt(h.key)
		}
	}
}

func (p *process) release(string) {
	u := p.inHand()
	if u == nil {
		return
	}
	p.drop(u)
	err := u.Release(p.Context())
	p.answered(err, "Release %q %s", u.user, u.key)
	// A release leaves no mark, so a copy of the hold in a store that does not hear of it stays.
	heard := p.both == nil || p.both.Idle() == nil && (u.id == "" || len(p.all) == 1)
	if err == nil && heard && !p.disturbed {
		delete(p.accounts[u.user].holds, u.key)
	} else {
		p.accounts[u.user].doubt(u.key)
	}
}
