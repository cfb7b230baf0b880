package redisstore

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// An increment is the commands that change one counter. Increments are pooled, and
// hold their arguments and request, so that a write allocates little and touches
// little memory.
type increment struct {
	incrementSpec
	state   redispipe.SendState
	request redispipe.Request
	cmds    [3]*redispipe.Command

	// With scripts, files is the call of the script, and the only command.
	files, bytes redispipe.Command
	guard        redisexpiry.Guard
	args         [13]any
	release      redispipe.Command // of the hold
}

// An incrementSpec is the part of an increment that starts anew with each use.
type incrementSpec struct {
	key   string
	delta driver.Usage
	// corrects is set if the counter must get an expiry even if it lately had one.
	corrects bool
	// reads, unless nil, are sent in place of the commands. One reads the counter.
	reads []*redispipe.Command

	// A script also sees to the id and the hold of a write, where these are set.
	id, idKey        string
	token, idMillis  int64
	holdsKey, holdID string

	result driver.Result
	// undo, unless nil, takes back half of the write, and waits for a full server.
	undo []*redispipe.Command
}

var increments = sync.Pool{New: func() any { return new(increment) }}

func (inc *increment) reset(key string, delta driver.Usage) {
	inc.incrementSpec = incrementSpec{key: key, delta: delta}
	inc.state = redispipe.SendState{}
}

// attach names the keys of a write's id and hold.
func (s *Store) attach(inc *increment, w *driver.Write) {
	if w.ID != "" {
		inc.id = w.ID
		inc.idKey = s.keys.Named(w.User, KindEventID, w.ID)
		inc.idMillis = s.idMillis(w.IDWindow)
		inc.token = s.tokens.Add(1)
	}
	if w.HoldID != "" {
		inc.holdsKey = s.holdsKey(w.User)
		inc.holdID = w.HoldID
	}
}

func (s *Store) load(inc *increment) {
	if inc.reads != nil {
		inc.request.Load(inc.reads)
		return
	}
	expiry := s.expiry.Expiry(inc.key, s.ttl)
	if s.scripts {
		inc.loadScript(expiry)
		inc.request.Load(append(inc.cmds[:0], &inc.files))
		return
	}
	inc.files.Load(redispipe.Durable, &inc.state, inc.key, append(inc.args[:0:4], "hincrby", &inc.key, FilesField, &inc.delta.Files))
	inc.bytes.Load(redispipe.Durable, &inc.state, inc.key, append(inc.args[4:4:8], "hincrby", &inc.key, BytesField, &inc.delta.Bytes))
	cmds := append(inc.cmds[:0], &inc.files, &inc.bytes)
	if !s.expiry.LeaveOut(&inc.guard, expiry) || inc.corrects {
		cmds = append(cmds, s.expiry.Load(&inc.guard, expiry, &inc.state))
	}
	inc.request.Load(cmds)
}

// run sends increments of one node in order, and sets their results. It calls decided
// as soon as those stand, which is before the last expiry has been seen to.
func (s *Store) run(ctx context.Context, page []*increment, decided func()) {
	for _, inc := range page {
		s.load(inc)
	}
	s.allowSums(page)
	var cmds []*redispipe.Command
	for _, inc := range page {
		cmds = concat(cmds, inc.request.Commands())
	}
	s.pipe.Run(ctx, cmds)
	s.finish(page, decided)
}

// concat is append, but a lone write's commands are not copied.
func concat(cmds, more []*redispipe.Command) []*redispipe.Command {
	if len(cmds) == 0 {
		return slices.Clip(more)
	}
	return append(cmds, more...)
}

// summable reports whether inc is a plain write that can be summed with others.
func (s *Store) summable(inc *increment) bool {
	return !s.scripts && inc.reads == nil && uint64(inc.delta.Files) <= redispipe.MaxAmount && uint64(inc.delta.Bytes) <= redispipe.MaxAmount
}

// allowSums leaves out the counters at which a sum would overtake another write.
func (s *Store) allowSums(page []*increment) {
	if s.scripts {
		return
	}
	inOrder := map[string]bool{}
	for _, inc := range page {
		if !s.summable(inc) {
			inOrder[inc.key] = true
		}
	}
	for i, inc := range page {
		if inOrder[inc.key] {
			continue
		}
		inc.files.AllowSum(2)
		if i > 0 && page[i-1].key == inc.key && !inc.corrects { // One guard serves for the sum.
			inc.guard.Omit()
			inc.request.Load(inc.cmds[:2])
		}
	}
}

// hasExpiry reports whether the counter is known to have one, after a plain write
// that brought it to total.
func (s *Store) hasExpiry(inc *increment, total driver.Usage) bool {
	if inc.guard.LeftOut() {
		return total.Files != inc.delta.Files && total.Bytes != inc.delta.Bytes // or it may be new
	}
	// A write to a field that is zero looks like a creation, and would take two trips.
	if total.Files != 0 && total.Bytes != 0 {
		s.expiry.Remember(&inc.guard)
	}
	return inc.guard.Succeeded()
}

// success returns the result of a write that needs nothing more.
func (s *Store) success(inc *increment) (driver.Result, bool) {
	if redispipe.FirstFailed(inc.request.Commands()) != nil {
		return driver.Result{}, false
	}
	if s.scripts {
		return inc.scriptResult(), true
	}
	result := inc.plainResult()
	return result, result.Err == nil && s.hasExpiry(inc, result.Total)
}

func (inc *increment) plainResult() driver.Result {
	if err := cmp.Or(inc.files.Unknown(), inc.bytes.Unknown()); err != nil {
		return driver.Result{Err: redispipe.UnknownForNow(err)}
	}
	if err := cmp.Or(redispipe.FirstRefusal(&inc.files, &inc.bytes), inc.files.Failure(), inc.bytes.Failure()); err != nil {
		return driver.Result{Err: err}
	}
	total, err := parseUsage(inc.key, []any{inc.files.Reply(), inc.bytes.Reply()})
	return driver.Result{Total: total, Err: err}
}

// finish is run for increments whose commands have completed.
func (s *Store) finish(page []*increment, decided func()) {
	if s.scripts {
		for _, inc := range page {
			inc.result = inc.scriptResult()
		}
		decided()
		return
	}
	var (
		guards []*redisexpiry.Guard
		late   []*redispipe.Command        // guards that were left out, and are needed after all
		undone = map[string]driver.Usage{} // by key: halves that later totals include
	)
	for _, inc := range page {
		if inc.reads != nil {
			inc.result.Total, inc.result.Err = usageOf(inc.counterRead())
		} else {
			inc.result = s.undoIfHalfRan(inc, undone)
			switch succeeded := inc.result.Err == nil; {
			case succeeded && s.hasExpiry(inc, inc.result.Total):
			case succeeded && inc.guard.LeftOut():
				late = append(late, s.expiry.Load(&inc.guard, inc.guard.Expiry, nil))
				guards = append(guards, &inc.guard)
			case inc.files.MayHaveRun() || inc.bytes.MayHaveRun():
				guards = append(guards, &inc.guard)
			}
			if inc.files.Got(goredis.WrongType) {
				s.expiry.Undo(&inc.guard)
			}
		}
		if inc.result.Err == nil {
			inc.result.Total = inc.result.Total.Minus(undone[inc.key])
		}
	}
	decided()
	s.pipe.Run(context.Background(), late)
	s.expiry.Ensure(guards...)
}

func (inc *increment) counterRead() *redispipe.Command {
	return inc.reads[slices.IndexFunc(inc.reads, func(c *redispipe.Command) bool { return c.Key() == inc.key })]
}
