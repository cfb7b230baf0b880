package offline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/redis/redispipe"
)

const (
	// The time between probes is random, from this to twice this, so that the
	// processes of a service do not all come back in the same instant.
	probePause = 100 * time.Millisecond
	sweepEvery = time.Minute

	maxPage = 256
	// maxDoubts is how often Redis may answer that a write's outcome is unknown,
	// and be in good health right afterwards, before that is the last word.
	maxDoubts = 3
)

var (
	errInDoubt     = errors.New("a replayed write got no clear answer")
	errUnconfirmed = errors.New("a replayed write lacks its reply or its replicas")
	errOutlasted   = fmt.Errorf("%w: it counted, and so may an earlier try, whose id Redis would have forgotten by now", quota.ErrOutcomeUnknown)
)

// A replayer is the background work of a Store. One goroutine at a time uses it.
type replayer struct {
	*Store
	pageSize int      // doubles from 1 after each outage
	unerased []*entry // settled, and still pending in the local store
	stuck    bool     // erasing them has failed
}

func (r *replayer) run(ctx context.Context) {
	sweeps := time.NewTicker(sweepEvery)
	defer sweeps.Stop()
	for {
		var retry <-chan time.Time
		wake := r.wake
		if r.hasWork() && r.catchUp(ctx) != nil {
			retry, wake = time.After(probePause+rand.N(probePause)), nil
		}
		select {
		case <-ctx.Done():
			return
		case <-wake:
		case <-retry:
		case <-sweeps.C:
			r.view.sweepHolds()
		}
	}
}

func (r *replayer) hasWork() bool {
	return !r.online() || r.suspect.Load() != nil || r.owesRedis() || len(r.unerased) > 0
}

func (s *Store) owesRedis() bool { return s.journal.Len() > 0 || s.untold.Len() > 0 }

// finish makes the last try, for a Store that is closing.
func (r *replayer) finish() error {
	for again := r.owesRedis(); again; {
		again = errors.Is(r.catchUp(context.Background()), errInDoubt)
	}
	return errors.Join(r.erase(), r.abandon())
}

// catchUp brings the store online and gives Redis all that it is owed.
func (r *replayer) catchUp(ctx context.Context) error {
	if err := r.probeSuspect(); err != nil {
		return err
	}
	if err := r.erase(); err != nil {
		r.goOnline() // new writes are better off in Redis than in a buffer that fails
		return err
	}
	for ctx.Err() == nil {
		var (
			began = time.Now()
			sent  int
			err   error
		)
		if page := alike(r.journal.Head(r.pageSize)); len(page) > 0 {
			sent, err = len(page), r.replay(page)
		} else if holds := r.untold.Head(1); len(holds) > 0 {
			sent, err = 1, r.tellNext(holds[0])
		}
		if err != nil && !errors.Is(err, errInDoubt) && !errors.Is(err, errUnconfirmed) {
			return err
		}
		if r.goOnline(); sent == 0 || err != nil {
			return err
		}
		// A slow page means a busy server, which then gets as long again to itself.
		took := time.Since(began)
		pace.Sleep(ctx, max(time.Duration(sent)*time.Second/time.Duration(r.opts.ReplayRate)-took, min(took, time.Second)))
		r.pageSize = min(2*r.pageSize, maxPage, max(r.opts.ReplayRate/10, 1))
	}
	return ctx.Err()
}

// alike returns the first entries, as far as all have a total or none has.
func alike(page []*entry) []*entry {
	if end := slices.IndexFunc(page, func(e *entry) bool { return e.withTotal != page[0].withTotal }); end >= 0 {
		return page[:end]
	}
	return page
}

// probeSuspect tries the counter that failed last, which in a cluster is on the
// node that is away.
func (r *replayer) probeSuspect() error {
	suspect := r.suspect.Load()
	key := *cmp.Or(suspect, new(anyKeyOf("probe")))
	if err := r.probe(key); errors.Is(err, redispipe.ErrOverloaded) {
		return err
	} else if err != nil {
		return r.fail(key, err)
	}
	r.suspect.CompareAndSwap(suspect, nil)
	return nil
}

func (r *replayer) fail(key quota.Key, err error) error {
	r.suspect.Store(&key)
	r.goOffline(err)
	r.pageSize = 1
	return err
}

// replay sends the first entries of the journal, and removes those that are
// settled. Each has an id, so any that is not can be sent again.
func (r *replayer) replay(page []*entry) error {
	writes := make([]write, len(page))
	for i, e := range page {
		writes[i] = r.journal.replayed(e)
	}
	began := r.view.known.tick()
	results := r.applyInRedis(context.Background(), writes) // to cancel it would leave the page's writes unknown
	call := r.view.known.since(began)

	trouble := r.diagnose(page, results)
	var kept []*entry
	for i, e := range page {
		e.mayHaveCounted = e.mayHaveCounted || errors.Is(results[i].Err, quota.ErrOutcomeUnknown)
		switch err := results[i].Err; {
		case err == nil:
			if r.replayed.Add(1); !results[i].Duplicate && e.outlasted(r.opts.Now(), r.TTL()) {
				r.report(e, "quota: a write that was accepted offline may have counted twice; reconcile its day", errOutlasted)
			}
		case isFinal(err) || e.doubts >= maxDoubts:
			r.giveUp(e, err)
		default:
			kept = append(kept, e)
			continue
		}
		r.view.settle(e, results[i], call)
		r.unerased = append(r.unerased, e)
	}
	unerased := r.erase()
	r.journal.Advance(len(page), kept...)
	return cmp.Or(unerased, trouble)
}

func isFinal(err error) bool {
	return !errors.Is(err, quota.ErrOutcomeUnknown) &&
		(errors.Is(err, quota.ErrOverflow) || errors.Is(err, quota.ErrCorrupt) || errors.Is(err, quota.ErrInvalid))
}

// diagnose goes offline if Redis failed during a page. Otherwise it counts an
// unknown outcome against its write, unless Redis was only slow to confirm it.
func (r *replayer) diagnose(page []*entry, results []quota.TotalResult) error {
	var doubted []int
	for i, result := range results {
		if errors.Is(result.Err, quota.ErrOutcomeUnknown) {
			doubted = append(doubted, i)
		} else if result.Err != nil && !isFinal(result.Err) {
			return r.fail(page[i].Key, result.Err)
		}
	}
	if len(doubted) == 0 {
		return nil
	}
	r.suspect.Store(&page[doubted[0]].Key)
	if err := r.probeSuspect(); err != nil {
		return err
	}
	trouble := errUnconfirmed
	for _, i := range doubted {
		if !redispipe.IsUnknownForNow(results[i].Err) {
			page[i].doubts++
			trouble = errInDoubt
		}
	}
	return trouble
}

// erase must succeed before another page is sent, so that a later process finds
// at most one page that Redis has already.
func (r *replayer) erase() error {
	if len(r.unerased) == 0 {
		return nil
	}
	if err := r.journal.erase(r.unerased); err != nil {
		if !r.stuck {
			r.opts.Logger.Error("quota: replay waits, as the offline buffer cannot be written", "error", err)
		}
		r.stuck = true
		return fmt.Errorf("remove replayed writes from the offline buffer: %w", err)
	}
	r.unerased, r.stuck = nil, false
	return nil
}

func (r *replayer) tellNext(h quota.UserID) error {
	if err := r.tell(context.Background(), h.User, h.ID); errors.Is(err, quota.ErrUnavailable) {
		return r.fail(anyKeyOf(h.User), err)
	}
	r.untold.Advance(1) // after any other error the hold lapses by itself
	return nil
}

func (s *Store) giveUp(e *entry, err error) {
	if e.mayHaveCounted && !errors.Is(err, quota.ErrOutcomeUnknown) {
		err = fmt.Errorf("%w: %w", quota.ErrOutcomeUnknown, err)
	}
	s.report(e, "quota: gave up a write that was accepted offline; reconcile its day", err)
}

func (s *Store) report(e *entry, message string, err error) {
	s.lost.Add(1)
	w := e.whole()
	s.opts.Logger.Error(message, "user", e.User, "day", e.Day, "files", w.Delta.Files, "bytes", w.Delta.Bytes, "id", e.ID, "error", err)
	if s.opts.OnLost != nil {
		s.opts.OnLost(w, err)
	}
}
