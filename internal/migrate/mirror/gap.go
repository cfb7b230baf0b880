package mirror

import (
	"cmp"
	"errors"
	"math"
	"strings"
	"time"

	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/driver"
)

// A gap is what the follower lacks, in bounded memory.
type gap struct {
	// keys is true for a counter that a write with no answer may yet change.
	keys map[Key]bool
	ids  map[userID]notedID
	// What did not fit is known only by the days of its counters, which are zero
	// if all did, and by whether there were ids or doubts.
	from, to            driver.Day
	moreIDs, moreDoubts bool
	// acknowledged says that it has a write which the leader surely counted.
	acknowledged bool
}

type userID struct{ user, id string }

type notedID struct {
	ttl    time.Duration
	at     time.Time
	unsure bool
}

func (g *gap) overflowed() bool { return g.from != 0 || g.moreIDs }

func (g *gap) isEmpty() bool { return len(g.keys) == 0 && len(g.ids) == 0 && !g.overflowed() }

func (g *gap) has(key Key) bool {
	_, noted := g.keys[key]
	return noted || g.from != 0 && g.from <= key.Day && key.Day <= g.to
}

func (g *gap) addKey(key Key, doubtful bool, limit int) {
	was, noted := g.keys[key]
	switch {
	case noted && (was || !doubtful):
	case noted || len(g.keys) < limit:
		if g.keys == nil {
			g.keys = map[Key]bool{}
		}
		key.User = strings.Clone(key.User) // it may be a slice of a large buffer
		g.keys[key] = doubtful
	default:
		g.addDay(key.Day, doubtful)
	}
}

func (g *gap) addDay(day driver.Day, doubtful bool) {
	g.from, g.to, g.moreDoubts = min(cmp.Or(g.from, day), day), max(g.to, day), g.moreDoubts || doubtful
}

func (g *gap) addID(id SeenID, limit int) {
	_, noted := g.ids[userID{id.User, id.ID}]
	switch {
	case noted && id.Unsure:
	case noted || len(g.ids) < limit:
		if g.ids == nil {
			g.ids = map[userID]notedID{}
		}
		g.ids[userID{strings.Clone(id.User), strings.Clone(id.ID)}] = notedID{id.TTL, time.Now(), id.Unsure}
	default:
		g.moreIDs = true
	}
}

// lock takes m.mu, and brings the open gap up to date.
func (m *mirror) lock() {
	m.mu.Lock()
	unsent := m.unsent.Head(math.MaxInt)
	for _, w := range unsent {
		m.noteWrite(w.Write, nil, false)
	}
	m.unsent.Advance(len(unsent))
}

// note runs change under m.mu, and has the mender look for work.
func (m *mirror) note(change func()) {
	m.lock()
	defer m.mu.Unlock()
	change()
	pace.Wake(m.wakeMender)
}

// noteUnanswered is for a write that the leader may or may not have counted.
func (m *mirror) noteUnanswered(w Write) {
	m.note(func() {
		if m.noteWrite(w, driver.ErrOutcomeUnknown, true); w.ID != "" {
			m.hasUnsure.Store(true)
		}
	})
}

// confirmID records that the leader has counted an id, in case it left an
// earlier try unanswered.
func (m *mirror) confirmID(w Write) {
	m.lock()
	defer m.mu.Unlock()
	if id := m.open.ids[userID{w.User, w.ID}]; id.unsure {
		id.unsure = false
		m.open.ids[userID{w.User, w.ID}] = id
	}
}

// noteKey adds a counter to the open gap. err is that of the write which put it
// there. The caller holds m.mu.
func (m *mirror) noteKey(key Key, err error) {
	m.open.addKey(key, errors.Is(err, driver.ErrOutcomeUnknown), m.opts.MaxPending)
}

// noteWrite is noteKey for a write's counter and id. unsure says that the leader
// may not have counted it.
func (m *mirror) noteWrite(w Write, err error, unsure bool) {
	m.noteKey(w.Key, err)
	m.open.acknowledged = m.open.acknowledged || !unsure
	if w.ID != "" {
		m.open.addID(SeenID{w.User, w.ID, w.IDWindow, unsure}, m.opts.MaxPending)
	}
}

func (m *mirror) mendLater(keys []Key, err error) {
	m.note(func() {
		for _, key := range keys {
			m.noteKey(key, err)
		}
	})
}

// isPending reports whether a counter is due to be copied anyway.
func (m *mirror) isPending(key Key) bool {
	m.lock()
	defer m.mu.Unlock()
	_, doubtful := m.doubts[key]
	return doubtful || m.open.has(key) || m.closing.has(key)
}

func (m *mirror) isBehind() bool {
	m.lock()
	defer m.mu.Unlock()
	return m.queue.Len() > 0 || !m.open.isEmpty() || !m.closing.isEmpty()
}

// lacksAcknowledged is isBehind without the writes that the leader left unanswered.
func (m *mirror) lacksAcknowledged() bool {
	m.lock()
	defer m.mu.Unlock()
	return m.queue.Len() > 0 || m.open.acknowledged || m.closing.acknowledged
}
