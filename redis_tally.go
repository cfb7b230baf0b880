package quota

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"sync"

	"github.com/quota/quota/internal/redispipe"
)

// A tally is the commands for one write. Tallies are pooled, and hold their
// arguments and request, so that a write allocates little and touches little
// memory.
type tally struct {
	*entry
	own     entry // for a write that comes alone
	key     string
	request redispipe.Request
	cmds    [3]*redispipe.Command

	// Without scripts, a write is two increments and a guard.
	files, bytes redispipe.Command
	guard        guard
	args         [13]any
	// If another try holds its id, it is a look at the id and the total instead.
	look []*redispipe.Command
	// mayHoldClaim is set once our claim on the id has been placed, or may have.
	mayHoldClaim bool

	scripted bool
	call     redispipe.Command

	idKey, holdsKey string
	idMillis, token int64
}

var tallies = sync.Pool{New: func() any { return new(tally) }}

func (s *RedisStore) load(t *tally, e *entry) {
	t.entry, t.scripted, t.look, t.mayHoldClaim = e, s.scripts, nil, false
	t.key = s.keys.counter(e.Key)
	if e.ID != "" {
		t.idKey, t.idMillis, t.token = s.keys.eventID(e.User, e.ID), millis(s.idLife(e.IDWindow)), s.tokens.Add(1)
	}
	if e.HoldID != "" {
		t.holdsKey = s.keys.holds(e.User)
	}
	life := s.lifeOf(t.key, s.ttl)
	if s.scripts {
		t.loadScript(life)
		t.request.Load(append(t.cmds[:0], &t.call))
		return
	}
	t.files.Load(redispipe.Durable, &e.ticket, t.key, append(t.args[:0:4], "hincrby", &t.key, filesField, &e.Delta.Files))
	t.bytes.Load(redispipe.Durable, &e.ticket, t.key, append(t.args[4:4:8], "hincrby", &t.key, bytesField, &e.Delta.Bytes))
	s.loadGuard(&t.guard, life, &e.ticket)
	t.request.Load(append(t.cmds[:0], &t.files, &t.bytes, &t.guard.cmd))
}

func (t *tally) commands() []*redispipe.Command {
	if t.look != nil {
		return t.look
	}
	return t.request.Commands()
}

// success returns the result of a write that needs nothing more.
func (t *tally) success() (Result, bool) {
	if redispipe.FirstFailed(t.commands()) != nil {
		return Result{}, false
	}
	if t.scripted {
		return t.scriptResult(), true
	}
	result := t.plainResult()
	return result, result.Err == nil && t.guard.held()
}

func (t *tally) plainResult() Result {
	if err := cmp.Or(t.files.Doubt(), t.bytes.Doubt()); err != nil {
		return Result{Err: unknown(err)}
	}
	if err := cmp.Or(firstRefusal(&t.files, &t.bytes), failureOf(&t.files), failureOf(&t.bytes)); err != nil {
		return Result{Err: err}
	}
	total, err := parseUsage(t.key, []any{t.files.Reply(), t.bytes.Reply()})
	return Result{Total: total, Err: err}
}

// lopsided returns the half of the write that went through, if the other was
// refused.
func (t *tally) lopsided() (half Usage, ok bool) {
	switch {
	case t.files.Doubt() != nil || t.bytes.Doubt() != nil:
	case t.files.Err() == nil && t.bytes.Err() != nil:
		return Usage{Files: t.Delta.Files}, true
	case t.files.Err() != nil && t.bytes.Err() == nil:
		return Usage{Bytes: t.Delta.Bytes}, true
	}
	return Usage{}, false
}

// settle signs each write whose commands have run, and tidies up after it. It
// returns those that must wait for another try of their id.
func (s *RedisStore) settle(batch []*tally) (waiting []*tally) {
	if s.scripts {
		for _, t := range batch {
			t.sign(t.scriptResult())
		}
		return nil
	}
	var (
		guards []*guard
		undone = map[string]Usage{} // by key: halves that later totals include
		tidy   tidying
	)
	for _, t := range batch {
		var result Result
		if t.look == nil {
			result = s.settleIncrements(t, undone)
			if t.files.MayHaveRun() || t.bytes.MayHaveRun() {
				guards = append(guards, &t.guard)
			}
		} else if result = t.lookResult(); result.Err == errStillClaimed { //nolint:errorlint // never wrapped here
			waiting = append(waiting, t)
			continue
		}
		if result.Err == nil {
			extra := undone[t.key]
			result.Total = Usage{result.Total.Files - extra.Files, result.Total.Bytes - extra.Bytes}
		}
		t.sign(result)
		tidy.after(t)
	}
	s.secure(guards...)
	s.tidyUp(tidy)
	return waiting
}

func (s *RedisStore) settleIncrements(t *tally, undone map[string]Usage) Result {
	result := t.plainResult()
	if isWrongType(&t.files) {
		s.takeBack(&t.guard)
	}
	if half, ok := t.lopsided(); ok && half != (Usage{}) {
		if err := s.undo(t.key, half); err != nil {
			return Result{Err: unknown(fmt.Errorf("half of it was refused (%v), and the other half not taken back: %w", result.Err, err))} //nolint:errorlint // the refusal no longer holds
		}
		undone[t.key] = Usage{undone[t.key].Files + half.Files, undone[t.key].Bytes + half.Bytes}
	}
	return result
}

// undo subtracts half, of which one part is zero.
func (s *RedisStore) undo(key string, half Usage) error {
	field, n := filesField, half.Files
	if n == 0 {
		field, n = bytesField, half.Bytes
	}
	steps := []int64{-n}
	if n == math.MinInt64 {
		steps = []int64{math.MaxInt64, 1}
	}
	var cmds []*redispipe.Command
	for _, step := range steps {
		cmds = append(cmds, redispipe.NewCommand(redispipe.Durable, "hincrby", key, field, step))
	}
	var g guard // in case the key has expired in between
	s.loadGuard(&g, s.lifeOf(key, s.ttl), nil)
	s.pipe.Run(context.Background(), append(cmds, &g.cmd))
	s.secure(&g)
	for _, c := range cmds {
		if err := cmp.Or(c.Err(), c.Unreplicated()); err != nil {
			return err
		}
	}
	return nil
}
