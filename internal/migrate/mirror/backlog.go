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

// A backlog is what the follower lacks, in bounded memory.
type backlog struct {
	// keys is true for a counter that a write with no answer may yet change.
	keys map[Key]bool
	ids  map[driver.UserID]notedID
	// ended has the holds and names to release. One that does not fit stays until it
	// lapses, or the next sync.
	ended map[driver.UserID]bool
	// What did not fit is known only by the days of its counters, which are zero
	// if all did, and by whether there were ids or unknown writes.
	from, to             driver.Day
	moreIDs, moreUnknown bool
	// acknowledged says that it has a write which the leader surely counted.
	acknowledged bool
}

type notedID struct {
	ttl     time.Duration
	at      time.Time
	unknown bool
}

func (b *backlog) overflowed() bool { return b.from != 0 || b.moreIDs }

func (b *backlog) isEmpty() bool {
	return len(b.keys) == 0 && len(b.ids) == 0 && len(b.ended) == 0 && !b.overflowed()
}

func (b *backlog) has(key Key) bool {
	_, noted := b.keys[key]
	return noted || b.from != 0 && b.from <= key.Day && key.Day <= b.to
}

func (b *backlog) addKey(key Key, unknown bool, limit int) {
	was, noted := b.keys[key]
	switch {
	case noted && (was || !unknown):
	case noted || len(b.keys) < limit:
		if b.keys == nil {
			b.keys = map[Key]bool{}
		}
		key.User = strings.Clone(key.User) // it may be a slice of a large buffer
		b.keys[key] = unknown
	default:
		b.addDay(key.Day, unknown)
	}
}

func (b *backlog) addDay(day driver.Day, unknown bool) {
	b.from = min(cmp.Or(b.from, day), day)
	b.to = max(cmp.Or(b.to, day), day)
	b.moreUnknown = b.moreUnknown || unknown
}

func (b *backlog) addID(id driver.SeenID, limit int) {
	_, noted := b.ids[id.UserID]
	switch {
	case noted && id.Unknown:
	case noted || len(b.ids) < limit:
		if b.ids == nil {
			b.ids = map[driver.UserID]notedID{}
		}
		b.ids[driver.UserID{User: strings.Clone(id.User), ID: strings.Clone(id.ID)}] = notedID{id.TTL, time.Now(), id.Unknown}
	default:
		b.moreIDs = true
	}
}

func (b *backlog) addEnded(hold driver.UserID, limit int) {
	if b.ended == nil {
		b.ended = map[driver.UserID]bool{}
	}
	if len(b.ended) < limit {
		b.ended[driver.UserID{User: strings.Clone(hold.User), ID: hold.ID}] = true
	}
}

// lock takes m.mu, and brings the open backlog up to date.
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
func (m *mirror) noteUnanswered(w driver.Write) {
	m.note(func() {
		m.noteWrite(w, driver.ErrOutcomeUnknown, true)
		if w.ID != "" {
			m.hasUnknownID.Store(true)
		}
	})
}

// confirmID records that the leader has counted an id, in case it left an
// earlier try unanswered.
func (m *mirror) confirmID(w driver.Write) {
	m.lock()
	defer m.mu.Unlock()
	if id := m.open.ids[driver.UserID{User: w.User, ID: w.ID}]; id.unknown {
		id.unknown = false
		m.open.ids[driver.UserID{User: w.User, ID: w.ID}] = id
	}
}

// noteKey adds a counter to the open backlog. err is that of the write which put it
// there. The caller holds m.mu.
func (m *mirror) noteKey(key Key, err error) {
	m.open.addKey(key, errors.Is(err, driver.ErrOutcomeUnknown), m.opts.MaxPending)
}

// noteWrite is noteKey for a write's counter and id. unknown says that the leader
// may not have counted it.
func (m *mirror) noteWrite(w driver.Write, err error, unknown bool) {
	for _, part := range w.Parts() {
		m.noteKey(part.Key, err)
	}
	m.open.acknowledged = m.open.acknowledged || !unknown
	if w.ID != "" {
		m.open.addID(driver.SeenID{UserID: driver.UserID{User: w.User, ID: w.ID}, TTL: w.IDWindow, Unknown: unknown}, m.opts.MaxPending)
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
	_, unknown := m.rechecks[key]
	return unknown || m.open.has(key) || m.closing.has(key)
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
