package quotaweb

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/report/standing"
	"github.com/quota/quota/internal/report/top"
)

const (
	topUsers = 20
	// restPerScan bounds the share of time in which a large store is scanned.
	restPerScan = 4
	retryAfter  = 10 * time.Second
	// A visit waits for the start of a scan, in which a small store is read. With
	// nothing else to show it waits until Redis has been found to be down.
	waitForNewer = time.Second
	waitForFirst = 8 * time.Second
)

// periods are the numbers of days, up to today, that have top users.
var periods = []int{1, 7, shownDays}

// figures are the result of one scan, and never change.
type figures struct {
	top.Report
	at      time.Time // when the scan began
	leaders map[ranking][]top.User
	// fullest has each leader's fullest limit, and is nil if none has a limit.
	fullest map[string]string
}

type ranking struct {
	by   quota.Unit
	days int
}

// A scanner runs one scan at a time, and only when somebody looks.
type scanner struct {
	reader standing.Reader
	opts   Options
	life   context.Context
	stop   context.CancelFunc
	scans  sync.WaitGroup
	read   atomic.Int64

	mu      sync.Mutex
	state   scanState
	due     time.Time
	waiting context.Context // ends when the latest scan is no longer worth waiting for
}

type scanState struct {
	figures *figures // the last good ones
	err     error    // of the latest scan
	running bool
}

func newScanner(reader standing.Reader, opts Options) *scanner {
	life, stop := context.WithCancel(context.Background())
	return &scanner{reader: reader, opts: opts, life: life, stop: stop, waiting: life}
}

func (s *scanner) close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.scans.Wait()
}

// latest starts a scan if one is due.
func (s *scanner) latest(ctx context.Context) scanState {
	select {
	case <-s.startIfDue():
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

func (s *scanner) startIfDue() (waited <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.life.Err() != nil:
		s.state.err = quota.ErrClosed
	case !s.state.running && !s.reader.Client.Now().Before(s.due):
		patience := waitForNewer
		if s.state.figures == nil {
			patience = waitForFirst
		}
		waiting, done := context.WithTimeout(s.life, patience)
		s.waiting, s.state.running = waiting, true
		s.read.Store(0)
		s.scans.Go(func() {
			defer done()
			s.run()
		})
	}
	return s.waiting.Done()
}

func (s *scanner) run() {
	began := s.reader.Client.Now()
	found, err := s.scan(began)
	ended := s.reader.Client.Now()
	if err != nil && s.life.Err() == nil {
		s.opts.Logger.Error("quotaweb: a scan failed", "error", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state.running, s.state.err = false, err; err != nil {
		s.due = ended.Add(max(retryAfter, ended.Sub(began)))
	} else {
		s.state.figures, s.due = found, ended.Add(max(s.opts.MaxAge, restPerScan*ended.Sub(began)))
	}
}

// scan answers every ranking at once, so that choosing another costs nothing.
func (s *scanner) scan(now time.Time) (*figures, error) {
	today := quota.DayOf(now)
	var queries []top.Query
	for _, days := range periods {
		for _, by := range []quota.Unit{quota.Bytes, quota.Files} {
			queries = append(queries, top.Query{From: today.AddDays(1 - days), By: by, N: topUsers})
		}
	}
	report, err := top.Scan(s.life, s.reader.Store, top.Options{
		From: today.AddDays(1 - shownDays), To: today, TempDir: s.opts.TempDir,
		Progress: func(read int) { s.read.Store(int64(read)) },
	}, queries...)
	if err != nil {
		return nil, err
	}

	f := &figures{Report: report, at: now, leaders: map[ranking][]top.User{}}
	fullest := map[string]string{}
	for i, query := range queries {
		f.leaders[ranking{query.By, today.Sub(query.From) + 1}] = report.Leaders[i]
		for _, leader := range report.Leaders[i] {
			if fullest[leader.User] != "" {
				continue
			}
			limits, err := s.reader.Limits(s.life, leader.User)
			if errors.Is(err, quota.ErrUnavailable) { // the others would each wait as long
				return nil, err
			}
			if fullest[leader.User] = standing.Fullest(limits); err != nil {
				fullest[leader.User] = "unknown" // the user's own page says why
			}
			if err != nil || len(limits) > 0 {
				f.fullest = fullest
			}
		}
	}
	return f, nil
}
