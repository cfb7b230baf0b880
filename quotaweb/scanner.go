package quotaweb

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/report/standing"
)

const (
	// restPerScan bounds the share of time in which a large store is scanned.
	restPerScan = 4
	retryAfter  = 10 * time.Second
	// A visit that has older figures to show waits this long for a scan, in which a
	// small store is read.
	waitForNewer = time.Second
	// keptDates is how many of the latest chosen periods each scan answers.
	keptDates = 8
)

// A scanner runs one scan at a time, and only when somebody looks.
type scanner struct {
	opts  Options
	life  context.Context
	stop  context.CancelFunc
	scans sync.WaitGroup
	read  atomic.Int64

	mu     sync.Mutex
	state  scanState
	chosen []period      // the latest last
	ended  chan struct{} // closed when the latest scan has
	// stale is when the latest scan is worth repeating, and rested when the store can
	// take another.
	stale, rested time.Time
}

type scanState struct {
	figures *figures // the last good ones
	err     error    // of the latest scan
	running bool
	// starts is when the running scan starts to read, which may be after a rest.
	starts time.Time
}

func newScanner(opts Options) *scanner {
	life, stop := context.WithCancel(context.Background())
	return &scanner{opts: opts, life: life, stop: stop}
}

func (s *scanner) close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.scans.Wait()
}

// latest starts a scan if one is due, and waits a little for it. The state has no
// figures unless they answer for the place.
func (s *scanner) latest(ctx context.Context, reader standing.Reader, at place) scanState {
	state := s.await(ctx, reader, at)
	if state.figures == nil && state.err == nil && !state.running {
		return s.await(ctx, reader, at) // that scan was already under way, for other dates
	}
	return state
}

func (s *scanner) await(ctx context.Context, reader standing.Reader, at place) scanState {
	state, ended := s.startIfDue(reader, at)
	if !state.running {
		return state
	}
	var impatient <-chan time.Time
	if state.figures != nil {
		impatient = time.After(waitForNewer)
	}
	select {
	case <-ended:
	case <-impatient:
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stateFor(reader, at)
}

// stateFor needs s.mu.
func (s *scanner) stateFor(reader standing.Reader, at place) scanState {
	state := s.state
	if state.figures != nil && !state.figures.answers(at, reader.Zone()) {
		state.figures = nil
	}
	return state
}

func (s *scanner) startIfDue(reader standing.Reader, at place) (_ scanState, ended <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if at.HasDates() {
		s.chosen = slices.DeleteFunc(s.chosen, func(p period) bool { return p == at.chosen })
		s.chosen = append(s.chosen, at.chosen)
		s.chosen = s.chosen[max(len(s.chosen)-keptDates, 0):]
	}
	now := reader.Client.Now()
	unanswered := s.stateFor(reader, at).figures == nil && s.state.err == nil
	switch {
	case s.life.Err() != nil:
		s.state.err = quota.ErrClosed
	case !s.state.running && (unanswered || !now.Before(s.stale)):
		s.start(reader, max(s.rested.Sub(now), 0))
	}
	return s.stateFor(reader, at), s.ended
}

// start needs s.mu.
func (s *scanner) start(reader standing.Reader, rest time.Duration) {
	ended := make(chan struct{})
	s.ended = ended
	s.state.running = true
	s.state.starts = reader.Client.Now().Add(rest)
	s.read.Store(0)
	s.scans.Go(func() {
		defer close(ended)
		pace.Sleep(s.life, rest)
		s.run(reader)
	})
}

func (s *scanner) run(reader standing.Reader) {
	s.mu.Lock()
	chosen := slices.Clone(s.chosen)
	s.mu.Unlock()

	began := reader.Client.Now()
	found, err := s.scan(reader, began, chosen)
	ended := reader.Client.Now()
	if err != nil && s.life.Err() == nil {
		s.opts.Logger.Error("quotaweb: a scan failed", "error", err)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.state.running = false
	s.state.err = err
	took := ended.Sub(began)
	if err != nil {
		s.stale = ended.Add(max(retryAfter, took))
		return
	}
	s.state.figures = found
	s.rested = ended.Add(restPerScan * took)
	s.stale = ended.Add(max(s.opts.MaxAge, restPerScan*took))
	if found.empty {
		s.stale = ended // somebody is waiting to see a first upload
	}
}
