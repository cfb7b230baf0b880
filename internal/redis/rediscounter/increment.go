package rediscounter

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"sync"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// An increment is the commands for one write. Increments are pooled, and hold
// their arguments and request, so that a write allocates little and touches
// little memory.
type increment struct {
	*call
	own     call // for a write that comes alone
	request redispipe.Request
	cmds    [3]*redispipe.Command

	// With scripts, files is the call of the script, and the only command.
	files, bytes redispipe.Command
	guard        redisexpiry.Guard
	args         [13]any
	release      redispipe.Command // of the hold
	// setID claims the id, and then marks it.
	setID   redispipe.Command
	idArgs  [6]any
	claimed string // the value of our claim
	// idCheck replaces the commands while another try has claimed the id.
	idCheck []*redispipe.Command
	// mayHoldClaim is set once our claim on the id has been placed, or may have.
	mayHoldClaim    bool
	idMillis, token int64
}

var increments = sync.Pool{New: func() any { return new(increment) }}

func (c *Counters) load(inc *increment, w *call) {
	inc.call, inc.idCheck, inc.mayHoldClaim = w, nil, false
	if w.ID != "" {
		inc.idMillis, inc.token = c.idMillis(w.IDWindow), c.tokens.Add(1)
	}
	expiry := c.expiry.Expiry(w.Key, c.ttl)
	if c.scripts {
		inc.loadScript(expiry)
		inc.request.Load(append(inc.cmds[:0], &inc.files))
		return
	}
	inc.files.Load(redispipe.Durable, &w.state, w.Key, append(inc.args[:0:4], "hincrby", &w.Key, FilesField, &w.Delta.Files))
	inc.bytes.Load(redispipe.Durable, &w.state, w.Key, append(inc.args[4:4:8], "hincrby", &w.Key, BytesField, &w.Delta.Bytes))
	cmds := append(inc.cmds[:0], &inc.files, &inc.bytes)
	if !c.expiry.LeaveOut(&inc.guard, expiry) || w.corrects {
		cmds = append(cmds, c.expiry.Load(&inc.guard, expiry, &w.state))
	}
	inc.request.Load(cmds)
}

// summable reports whether inc is a plain write that can be summed with others.
func (c *Counters) summable(inc *increment) bool {
	return !c.scripts && inc.idCheck == nil && uint64(inc.Delta.Files) <= redispipe.MaxAmount && uint64(inc.Delta.Bytes) <= redispipe.MaxAmount
}

// allowSums leaves out the counters at which a sum would overtake another write.
func (c *Counters) allowSums(page []*increment) {
	inOrder := map[string]bool{}
	for _, inc := range page {
		if !c.scripts && !c.summable(inc) {
			inOrder[inc.Key] = true
		}
	}
	for i, inc := range page {
		if !c.summable(inc) || inOrder[inc.Key] {
			continue
		}
		if inc.files.AllowSum(2); i > 0 && page[i-1].Key == inc.Key && !inc.corrects { // One guard serves for the sum.
			inc.guard.Omit()
			inc.request.Load(inc.cmds[:2])
		}
	}
}

// hasExpiry reports whether the counter is known to have one, after a plain write
// that brought it to total.
func (c *Counters) hasExpiry(inc *increment, total driver.Usage) bool {
	if inc.guard.LeftOut() {
		return total.Files != inc.Delta.Files && total.Bytes != inc.Delta.Bytes // or it may be new
	}
	// A write to a field that is zero looks like a creation, and would take two trips.
	if total.Files != 0 && total.Bytes != 0 {
		c.expiry.Remember(&inc.guard)
	}
	return inc.guard.Succeeded()
}

func (inc *increment) commands() []*redispipe.Command {
	if inc.idCheck != nil {
		return inc.idCheck
	}
	return inc.request.Commands()
}

// success returns the result of a write that needs nothing more.
func (c *Counters) success(inc *increment) (driver.Result, bool) {
	if redispipe.FirstFailed(inc.commands()) != nil {
		return driver.Result{}, false
	}
	if c.scripts {
		return inc.scriptResult(), true
	}
	result := inc.plainResult()
	return result, result.Err == nil && c.hasExpiry(inc, result.Total)
}

func (inc *increment) plainResult() driver.Result {
	if err := cmp.Or(inc.files.Doubt(), inc.bytes.Doubt()); err != nil {
		return driver.Result{Err: redispipe.Unconfirmed(err)}
	}
	if err := cmp.Or(redispipe.FirstRefusal(&inc.files, &inc.bytes), inc.files.Failure(), inc.bytes.Failure()); err != nil {
		return driver.Result{Err: err}
	}
	total, err := ParseUsage(inc.Key, []any{inc.files.Reply(), inc.bytes.Reply()})
	return driver.Result{Total: total, Err: err}
}

// appliedHalf returns the half of the write that went through, if the other was
// refused.
func (inc *increment) appliedHalf() driver.Usage {
	switch {
	case inc.files.Doubt() != nil || inc.bytes.Doubt() != nil:
	case inc.files.Err() == nil && inc.bytes.Err() != nil:
		return driver.Usage{Files: inc.Delta.Files}
	case inc.files.Err() != nil && inc.bytes.Err() == nil:
		return driver.Usage{Bytes: inc.Delta.Bytes}
	}
	return driver.Usage{}
}

// finish sets the result of each write whose commands have run, and cleans up
// after it. It returns those that must wait for another try of their id.
func (c *Counters) finish(batch []*increment) (waiting []*increment) {
	if c.scripts {
		for _, inc := range batch {
			inc.setResult(inc.scriptResult())
		}
		return nil
	}
	var (
		guards []*redisexpiry.Guard
		late   []*redispipe.Command        // guards that were left out, and are needed after all
		undone = map[string]driver.Usage{} // by key: halves that later totals include
		left   cleanup
	)
	for _, inc := range batch {
		var result driver.Result
		if inc.idCheck == nil {
			switch result = c.undoIfPartial(inc, undone); {
			case result.Err == nil && c.hasExpiry(inc, result.Total):
			case result.Err == nil && inc.guard.LeftOut():
				late = append(late, c.expiry.Load(&inc.guard, inc.guard.Expiry, nil))
				fallthrough
			case inc.files.MayHaveRun() || inc.bytes.MayHaveRun():
				guards = append(guards, &inc.guard)
			}
		} else if result = inc.idCheckResult(); result.Err == errStillClaimed { //nolint:errorlint // never wrapped here
			waiting = append(waiting, inc)
			continue
		}
		if result.Err == nil {
			result.Total = result.Total.Minus(undone[inc.Key])
		}
		inc.setResult(result)
		left.after(inc)
	}
	c.pipe.Run(context.Background(), late)
	c.expiry.Ensure(guards...)
	c.cleanUp(left)
	return waiting
}

func (c *Counters) undoIfPartial(inc *increment, undone map[string]driver.Usage) driver.Result {
	result := inc.plainResult()
	if inc.files.WrongType() {
		c.expiry.Undo(&inc.guard)
	}
	if half := inc.appliedHalf(); half != (driver.Usage{}) {
		if err := c.undo(inc.Key, half); err != nil {
			return driver.Result{Err: redispipe.Unknown(fmt.Errorf("half of it was refused (%v), and the other half not taken back: %w", result.Err, err))} //nolint:errorlint // the refusal no longer holds
		}
		undone[inc.Key] = undone[inc.Key].Plus(half)
	}
	return result
}

// undo subtracts half, of which one part is zero.
func (c *Counters) undo(key string, half driver.Usage) (err error) {
	field, n := FilesField, half.Files
	if n == 0 {
		field, n = BytesField, half.Bytes
	}
	steps := []int64{-n}
	if n == math.MinInt64 {
		steps = []int64{math.MaxInt64, 1}
	}
	var cmds []*redispipe.Command
	for _, step := range steps {
		cmds = append(cmds, redispipe.NewCommand(redispipe.Durable, "hincrby", key, field, step))
	}
	var guard redisexpiry.Guard // in case the key has expired in between
	c.pipe.Run(context.Background(), append(cmds, c.expiry.Load(&guard, c.expiry.Expiry(key, c.ttl), nil)))
	c.expiry.Ensure(&guard)
	for _, cmd := range cmds {
		err = cmp.Or(err, cmd.Err(), cmd.Unreplicated())
	}
	return err
}
