package quota

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/quota/quota/internal/redispipe"
)

// pageSize is how many writes or lookups of one call go to a node at a time.
const pageSize = 256

// Add implements [Store]. It takes one round trip. Without scripts, a hold to
// release makes that two, and an id three.
func (s *RedisStore) Add(ctx context.Context, w Write) Result {
	if !s.scripts && w.ID != "" {
		return s.apply(ctx, []Write{w})[0]
	}
	if !s.pipe.Enter() {
		return Result{Err: ErrClosed}
	}
	defer s.pipe.Leave()

	t := tallies.Get().(*tally)
	t.own = entry{Write: w}
	s.load(t, &t.own)
	switch landed := s.pipe.Try(ctx, &t.request); {
	case !landed && ctx.Err() != nil && t.ticket.Withdraw():
		return Result{Err: unavailable(ctx.Err())}
	case !landed:
	case t.request.Shed():
		tallies.Put(t)
		return Result{Err: errOverloaded}
	default:
		if result, ok := t.success(); ok {
			if w.HoldID != "" && !s.scripts {
				s.dropHold(ctx, t.holdsKey, w.HoldID)
			}
			tallies.Put(t)
			return result
		}
	}
	s.pipe.Detach(ctx, func() {
		s.pipe.Finish(ctx, &t.request)
		s.settle([]*tally{t})
	})
	return t.own.outcome(ctx)
}

// Apply implements [Store].
func (s *RedisStore) Apply(ctx context.Context, writes []Write) []Result {
	if len(writes) == 1 {
		return []Result{s.Add(ctx, writes[0])}
	}
	return s.apply(ctx, writes)
}

func (s *RedisStore) apply(ctx context.Context, writes []Write) []Result {
	results := make([]Result, len(writes))
	if !s.pipe.Enter() {
		for i := range results {
			results[i].Err = ErrClosed
		}
		return results
	}
	defer s.pipe.Leave()

	entries := make([]entry, len(writes))
	for i, w := range writes {
		entries[i].Write = w
	}
	s.pipe.Detach(ctx, func() { s.count(ctx, entries) })
	for i := range entries {
		results[i] = entries[i].outcome(ctx)
	}
	return results
}

// count signs every entry, and returns when nothing is under way for any.
func (s *RedisStore) count(ctx context.Context, entries []entry) {
	keyOf := func(e *entry) string { return s.keys.holds(e.User) }
	redispipe.Spread(ctx, s.pipe, entries, keyOf, func(node []*entry) {
		var outage error // spares each later page its own round of retries
		for page := range slices.Chunk(node, pageSize) {
			if outage != nil {
				for _, e := range page {
					e.sign(Result{Err: outage})
				}
				continue
			}
			s.countPage(ctx, page)
			if !slices.ContainsFunc(page, func(e *entry) bool { return !errors.Is(e.result.Err, ErrUnavailable) }) {
				outage = page[0].result.Err
			}
		}
	})
}

// countPage counts writes whose id is not being counted elsewhere, and then
// comes back to the rest. Waiting any sooner could deadlock two callers.
func (s *RedisStore) countPage(ctx context.Context, page []*entry) {
	all := make([]*tally, len(page))
	for i, e := range page {
		all[i] = tallies.Get().(*tally)
		defer tallies.Put(all[i])
		s.load(all[i], e)
	}
	patience := s.pipe.Backoff(claimPatience)
	for open := all; len(open) > 0; {
		open = s.claim(ctx, open)
		cmds := make([]*redispipe.Command, 0, 3*len(open))
		for _, t := range open {
			cmds = append(cmds, t.commands()...)
		}
		s.pipe.Run(ctx, cmds)
		if open = s.settle(open); len(open) > 0 && !patience.Wait(ctx) {
			s.giveUp(open)
			return
		}
	}
}

// An entry is a write and its result, which a caller can ask for at any time.
type entry struct {
	Write
	ticket redispipe.Ticket
	signed atomic.Bool
	result Result
}

func (e *entry) sign(result Result) {
	e.result = result
	e.signed.Store(true)
}

// outcome returns the result or, if ctx has ended first, what is known so far.
func (e *entry) outcome(ctx context.Context) Result {
	if e.signed.Load() {
		return e.result
	}
	return Result{Err: interrupted(ctx, &e.ticket)}
}

// Range implements [Store], in one round trip.
func (s *RedisStore) Range(ctx context.Context, user string, from, to Day) ([]Usage, error) {
	if err := s.enter(ctx); err != nil {
		return nil, err
	}
	defer s.pipe.Leave()
	reads := s.readDays(redispipe.Repeatable, user, from, to)
	if err := s.pipe.Do(ctx, reads, nil); err != nil {
		return nil, unavailable(err)
	}
	return usagesOf(reads)
}

// A fieldsRead is the HMGET of a counter, in one allocation.
type fieldsRead struct {
	cmd  redispipe.Command
	key  string
	args [4]any
}

func (r *fieldsRead) load(traits redispipe.Trait, key string) *redispipe.Command {
	r.key, r.args = key, [...]any{"hmget", &r.key, filesField, bytesField}
	r.cmd.Load(traits, nil, key, r.args[:])
	return &r.cmd
}

func readCounter(traits redispipe.Trait, key string) *redispipe.Command {
	return new(fieldsRead).load(traits, key)
}

func (s *RedisStore) readDays(traits redispipe.Trait, user string, from, to Day) []*redispipe.Command {
	days := to.Sub(from) + 1
	reads, cmds := make([]fieldsRead, days), make([]*redispipe.Command, days)
	for i := range reads {
		cmds[i] = reads[i].load(traits, s.keys.counter(Key{user, from.AddDays(i)}))
	}
	return cmds
}

func usagesOf(reads []*redispipe.Command) (values []Usage, err error) {
	values = make([]Usage, len(reads))
	for i, c := range reads {
		if values[i], err = usageOf(c); err != nil {
			return nil, err
		}
	}
	return values, nil
}

func usageOf(read *redispipe.Command) (Usage, error) {
	if read.Err() != nil {
		return Usage{}, refusalOf(read)
	}
	fields, _ := read.Reply().([]any)
	return parseUsage(read.Key(), fields)
}

func parseUsage(key string, fields []any) (Usage, error) {
	if len(fields) == 2 {
		files, filesOK := integerOf(fields[0])
		bytes, bytesOK := integerOf(fields[1])
		if filesOK && bytesOK {
			return Usage{files, bytes}, nil
		}
	}
	return Usage{}, fmt.Errorf("%w: key %q has a field that is no integer", ErrCorrupt, key)
}

// integerOf takes a missing value as zero.
func integerOf(reply any) (int64, bool) {
	switch reply := reply.(type) {
	case int64:
		return reply, true
	case string:
		n, err := strconv.ParseInt(reply, 10, 64)
		return n, err == nil
	}
	return 0, reply == nil
}
