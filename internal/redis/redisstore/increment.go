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

// An increment is the commands that change one counter, and maybe the total. Increments are pooled, and
// hold their arguments and request, so that a write allocates little and touches
// little memory.
type increment struct {
	incrementSpec
	state   redispipe.SendState
	request redispipe.Request
	cmds    [6]*redispipe.Command
	// adds are the plain commands that add to a field.
	adds    []*redispipe.Command
	addRoom [4]*redispipe.Command

	// With scripts, files is the call of the script, and the only command.
	files, bytes redispipe.Command
	guard        redisexpiry.Guard
	args         [16]any
	release      redispipe.Command // of the hold
	total        *totalCommands    // nil until a write has had a total
}

// An incrementSpec is the part of an increment that starts anew with each use.
type incrementSpec struct {
	key   string
	delta driver.Usage
	// totalKey, unless empty, is that of the running total, to which running is added.
	totalKey string
	running  driver.Usage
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

// attach names the keys of a write's total, id and hold.
func (s *Store) attach(inc *increment, w *driver.Write) {
	s.attachTotal(inc, w)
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
	inc.adds = inc.addRoom[:0]
	cmds := inc.cmds[:0]
	if !inc.leavesDay() {
		inc.files.Load(redispipe.Durable, &inc.state, inc.key, append(inc.args[:0:4], "hincrby", &inc.key, FilesField, &inc.delta.Files))
		inc.bytes.Load(redispipe.Durable, &inc.state, inc.key, append(inc.args[4:4:8], "hincrby", &inc.key, BytesField, &inc.delta.Bytes))
		inc.adds = append(inc.adds, &inc.files, &inc.bytes)
		cmds = append(cmds, inc.adds...)
		if !s.expiry.LeaveOut(&inc.guard, expiry) || inc.corrects {
			cmds = append(cmds, s.expiry.Load(&inc.guard, expiry, &inc.state))
		}
	}
	if inc.totalKey != "" {
		cmds = inc.appendTotal(cmds)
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
	return !s.scripts && inc.reads == nil && !inc.leavesDay() && isSummable(inc.delta)
}

func isSummable(delta driver.Usage) bool {
	return uint64(delta.Files) <= redispipe.MaxAmount && uint64(delta.Bytes) <= redispipe.MaxAmount
}

// allowSums leaves out the counters at which a sum would overtake another write.
func (s *Store) allowSums(page []*increment) {
	if s.scripts {
		return
	}
	inOrder := map[string]bool{}
	for _, inc := range page {
		if !s.summable(inc) || inc.totalKey != "" {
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
	return result, result.Err == nil && (inc.leavesDay() || s.hasExpiry(inc, result.Total))
}

func (inc *increment) plainResult() (result driver.Result) {
	if err := inc.lostAdd(); err != nil {
		return driver.Result{Err: redispipe.UnknownForNow(err)}
	}
	err := redispipe.FirstRefusal(inc.adds...)
	for _, add := range inc.adds {
		err = cmp.Or(err, add.Failure())
	}
	if err != nil {
		return driver.Result{Err: err}
	}
	if inc.leavesDay() {
		result.Total, _ = usageOf(&inc.files) // The write has counted, even if its day cannot be read.
	} else {
		result.Total, result.Err = parseUsage(inc.key, []any{inc.files.Reply(), inc.bytes.Reply()})
	}
	if inc.totalKey != "" && result.Err == nil {
		result.Running, result.Err = parseUsage(inc.totalKey, []any{inc.total.files.Reply(), inc.total.bytes.Reply()})
	}
	return result
}

// lostAdd returns why some part of a plain write got no proper answer, or nil.
func (inc *increment) lostAdd() (err error) {
	for _, add := range inc.adds {
		err = cmp.Or(err, add.Unknown())
	}
	return err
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
			inc.result = inc.readResult()
		} else {
			inc.result = s.undoIfPartRan(inc, undone)
			guards, late = s.secureDay(inc, guards, late)
		}
		if inc.result.Err == nil {
			inc.result.Total = inc.result.Total.Minus(undone[inc.key])
			inc.result.Running = inc.result.Running.Minus(undone[inc.totalKey])
		}
	}
	decided()
	s.pipe.Run(context.Background(), late)
	s.expiry.Ensure(guards...)
	s.secureTotals(page)
}

// secureDay appends the guard of a plain write's day if that needs more work, and its
// command to late if it has yet to be sent.
func (s *Store) secureDay(inc *increment, guards []*redisexpiry.Guard, late []*redispipe.Command) ([]*redisexpiry.Guard, []*redispipe.Command) {
	if inc.leavesDay() {
		return guards, late
	}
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
	return guards, late
}

func (inc *increment) readResult() (result driver.Result) {
	readOf := func(key string) *redispipe.Command {
		return inc.reads[slices.IndexFunc(inc.reads, func(c *redispipe.Command) bool { return c.Key() == key })]
	}
	result.Total, result.Err = usageOf(readOf(inc.key))
	if inc.totalKey != "" && result.Err == nil {
		result.Running, result.Err = usageOf(readOf(inc.totalKey))
	}
	return result
}
