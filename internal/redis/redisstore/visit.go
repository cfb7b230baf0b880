package redisstore

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/holds"
	"github.com/quota/quota/internal/redis/pastdays"
	"github.com/quota/quota/internal/redis/redispipe"
)

// A visit is one caller's reading of a user's holds and counters.
//
// A user has one reading under way at a time. Callers who come meanwhile wait in line, and
// then share the next: one command writes all their holds, and one reads the user's. So a
// busy user costs less for each upload, not more. Nobody joins a reading that has been
// sent, as it could be older than a write that the caller knows of.
//
// Only a first try is shared. If that fails, each caller goes on alone, with its own
// deadline and retries.
type visit struct {
	driver.Window
	// hold, unless zero, is written first. It is removed again if the visit fails.
	hold driver.Hold
	// idKeys, unless nil, are those of a [nameState].
	idKeys []string
	// withTotal has the running total read too.
	withTotal bool
	// see is called once, if the visit succeeds. The table lacks the visit's own hold, and
	// those of the visits behind it in the line.
	see func(*holds.Table, driver.Counts)
	// granted is for see to set. The visits behind it find that hold in the table.
	granted driver.Hold

	past     pastdays.Reading
	holdText string
	ids      nameState

	// settled decides between a caller who leaves the line and a shared reading that ends.
	settled atomic.Bool
	ended   chan struct{}
	seen    bool
	// wrote says that the hold may be in Redis from a shared try.
	wrote bool
}

// lines has the visits that wait, for each user with a reading under way.
type lines struct {
	sync.Mutex
	waiting map[string][]*visit
}

func (s *Store) visit(ctx context.Context, v *visit) error {
	v.past = s.past.Begin(ctx, v.User, v.From, v.Now)
	if v.hold.ID != "" {
		v.holdText = formatHold(v.hold)
	}
	if !s.joinLine(v) {
		return s.visitAlone(ctx, v, true)
	}
	select {
	case <-v.ended:
	case <-ctx.Done():
		if !v.settled.Swap(true) {
			return redispipe.Unavailable(ctx.Err())
		}
		<-v.ended
	}
	if v.seen {
		return nil
	}
	return s.visitAlone(ctx, v, false)
}

// joinLine returns false if v need not wait. Others then wait for it, until nextInLine.
func (s *Store) joinLine(v *visit) bool {
	l := s.lines.Lock(v.User)
	defer l.Unlock()
	line, busy := l.waiting[v.User]
	if busy {
		v.ended = make(chan struct{})
		line = append(line, v)
	} else if l.waiting == nil {
		l.waiting = map[string][]*visit{}
	}
	l.waiting[v.User] = line
	return busy
}

// nextInLine starts a reading for the visits that wait, if there are any.
func (s *Store) nextInLine(user string) {
	l := s.lines.Lock(user)
	defer l.Unlock()
	line := l.waiting[user]
	if len(line) == 0 {
		delete(l.waiting, user)
		return
	}
	l.waiting[user] = nil
	s.pipe.Join()
	go func() {
		defer s.pipe.Leave()
		s.visitTogether(user, line)
	}()
}

func (s *Store) visitAlone(ctx context.Context, v *visit, headsLine bool) error {
	t := trips.Get().(*trip)
	t.load(s, v)
	succeeded := s.pipe.Try(ctx, &t.request) && redispipe.FirstFailed(t.cmds) == nil
	if headsLine {
		s.nextInLine(v.User)
	}
	var cleanUp func()
	if !succeeded {
		if v.hold.ID != "" {
			cleanUp = func() {
				if v.wrote || t.hset.MayHaveRun() {
					s.abandon(v.Window, v.hold)
				}
			}
		}
		if err := s.pipe.Complete(ctx, &t.request, cleanUp); err != nil {
			return redispipe.Unavailable(err)
		}
		if err := redispipe.FirstRefusal(t.cmds...); err != nil {
			return err
		}
	}
	if err := t.parse(s); err != nil {
		if v.hold.ID != "" {
			s.abandon(v.Window, v.hold)
		}
		return err
	}
	t.show(0)
	t.recycle()
	return nil
}

func (s *Store) visitTogether(user string, line []*visit) {
	line = slices.DeleteFunc(line, func(v *visit) bool { return v.settled.Load() })
	if len(line) == 0 {
		s.nextInLine(user)
		return
	}
	t := trips.Get().(*trip)
	t.load(s, line...)
	s.pipe.RunOnce(context.Background(), t.cmds)
	succeeded := redispipe.FirstFailed(t.cmds) == nil && t.parse(s) == nil
	s.nextInLine(user)

	var left []*visit
	for i, v := range line {
		v.wrote = v.hold.ID != "" && t.hset.MayHaveRun()
		if v.settled.Swap(true) {
			left = append(left, v)
			continue
		}
		if succeeded {
			t.show(i)
			v.seen = true
		}
		close(v.ended)
	}
	for _, v := range left {
		if v.wrote {
			s.abandon(v.Window, v.hold)
		}
	}
	if succeeded {
		t.recycle()
	}
}
