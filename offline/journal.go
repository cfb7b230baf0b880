package offline

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/queue"
	"github.com/quota/quota/internal/daynumber"
	"github.com/quota/quota/keyspace"
)

// A pending write is kept as one event id in the local store, whose text is the
// whole write. That is atomic in any Store. The id is unknown until the write is
// settled, and then expires at once, which is how a Store deletes.
const (
	recordPrefix = "\x00offline"
	plainVersion = "1"
	totalVersion = "T"
	madeIDPrefix = "offline-"
	pendingLife  = 100 * 365 * 24 * time.Hour
	settledLife  = time.Millisecond
)

var (
	firstDay = quota.DayOf(time.Time{})
	// A caller's own id may have the prefix too, as in "offline-sync-7".
	madeIDShape = regexp.MustCompile(`^` + madeIDPrefix + `[A-Z2-7]{16}-[0-9a-z]+$`)
)

// An entry is a pending write. It always has an id.
type entry struct {
	write
	serial int64
	known  quota.TotalResult // the counters' last known values, for a later process
	keptAt time.Time
	// madeID says that only the replay has sent its id, or ever will.
	madeID         bool
	mayHaveCounted bool
	doubts         int // tries that a Redis in good health could not settle
}

// A journal is the pending writes, in order, with a copy in the local store.
type journal struct {
	queue.Queue[*entry]
	local    quota.Store
	limit    int
	idPrefix string
	idWindow time.Duration
	now      func() time.Time

	serial atomic.Int64
}

func openJournal(local quota.Store, opts Options) (*journal, error) {
	j := &journal{local: local, limit: opts.MaxPending, idWindow: opts.ReplayIDWindow, now: opts.Now, idPrefix: madeIDPrefix + rand.Text()[:16] + "-"}
	found := map[string]*entry{} // a scan can repeat itself
	err := local.ScanIDs(context.Background(), func(page []quota.SeenID) (err error) {
		for _, record := range page {
			if record.Unsure && strings.HasPrefix(record.ID, recordPrefix) {
				if found[record.ID], err = decodeEntry(record); err != nil {
					return err
				}
				found[record.ID].keptAt = j.now().Add(record.TTL - pendingLife)
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, e := range slices.SortedFunc(maps.Values(found), func(a, b *entry) int { return cmp.Compare(a.serial, b.serial) }) {
		// The last process may have died while it replayed the first page.
		e.mayHaveCounted = j.Len() < maxPage
		j.Push(e)
		j.serial.Store(e.serial)
	}
	return j, nil
}

func (j *journal) errFull() error {
	return fmt.Errorf("%w: %w, with %d writes", quota.ErrUnavailable, ErrFull, j.limit)
}

// append keeps w, even if its caller has left: it may have spent all its time
// waiting for Redis. With both an entry and an error, the local store may or may
// not have the write, and it will count unless the process dies.
func (j *journal) append(w write, known quota.TotalResult, sentBefore bool) (*entry, error) {
	e := &entry{write: w, serial: j.serial.Add(1), known: known, keptAt: j.now(), mayHaveCounted: sentBefore}
	if e.ID == "" {
		e.ID = j.idPrefix + strconv.FormatInt(e.serial, 36)
	}
	if e.madeID = hasMadeID(e.Write); e.madeID && !sentBefore {
		e.IDWindow = max(e.IDWindow, j.idWindow)
	}
	var saveErr error
	fits, _ := j.Offer(j.limit, e, func() error {
		saveErr = j.local.PutIDs(context.Background(), []quota.SeenID{{User: e.User, ID: e.encode(), TTL: pendingLife, Unsure: true}})
		if errors.Is(saveErr, quota.ErrOutcomeUnknown) {
			return nil // or the next process would find it, at any later time
		}
		return saveErr
	})
	switch {
	case !fits:
		return nil, j.errFull()
	case saveErr == nil:
		return e, nil
	case errors.Is(saveErr, keyspace.ErrOutOfMemory):
		return nil, fmt.Errorf("%w: %w", ErrFull, saveErr)
	case !errors.Is(saveErr, quota.ErrOutcomeUnknown):
		e = nil
	}
	return e, fmt.Errorf("keep a write while Redis is away: %w", saveErr)
}

// hasMadeID reports whether w's id is ours, or that of a nameless reservation.
func hasMadeID(w quota.Write) bool {
	return w.ID == w.HoldID || strings.HasPrefix(w.ID, madeIDPrefix) && madeIDShape.MatchString(w.ID)
}

// replayed returns the write to send, whose id must outlast a replay that is cut short.
func (j *journal) replayed(e *entry) write {
	w := e.write
	if w.IDWindow > 0 {
		w.IDWindow = max(w.IDWindow, j.idWindow)
	}
	return w
}

// outlasted reports whether Redis may have counted e's id and forgotten it. A
// repeat is taken to come in the first half of the id's window.
func (e *entry) outlasted(now time.Time, counterTTL time.Duration) bool {
	return (!e.madeID || e.mayHaveCounted) && now.Sub(e.keptAt) >= cmp.Or(e.IDWindow, counterTTL)/2
}

// erase removes settled entries from the local store.
func (j *journal) erase(entries []*entry) error {
	records := make([]quota.SeenID, len(entries))
	for i, e := range entries {
		records[i] = quota.SeenID{User: e.User, ID: e.encode(), TTL: settledLife}
	}
	return j.local.PutIDs(context.Background(), records)
}

// encode returns the prefix, the version, the numbers as varints, the hold's id and the id.
func (e *entry) encode() string {
	version := plainVersion
	if e.withTotal {
		version = totalVersion
	}
	b := append(make([]byte, 0, 128), recordPrefix+version...)
	day, window, holdLen := int64(daynumber.Of(e.Day)), int64(e.IDWindow), int64(len(e.HoldID))
	for _, n := range e.numbers(&day, &window, &holdLen) {
		b = binary.AppendVarint(b, *n)
	}
	return string(append(append(b, e.HoldID...), e.ID...))
}

// numbers returns those of e's record, in their order.
func (e *entry) numbers(day, window, holdLen *int64) []*int64 {
	numbers := []*int64{&e.serial, day, &e.Delta.Files, &e.Delta.Bytes, &e.known.Total.Files, &e.known.Total.Bytes, window, holdLen}
	if e.withTotal {
		numbers = append(numbers, &e.Running.Files, &e.Running.Bytes, &e.known.Running.Files, &e.known.Running.Bytes)
	}
	return numbers
}

func decodeEntry(record quota.SeenID) (*entry, error) {
	var e entry
	text, ok := strings.CutPrefix(record.ID, recordPrefix+plainVersion)
	if !ok {
		text, ok = strings.CutPrefix(record.ID, recordPrefix+totalVersion)
		e.withTotal = true
	}
	if !ok {
		return nil, errors.New("it has a write in a newer format: upgrade quota")
	}
	var day, window, holdLen int64
	b := []byte(text)
	for _, n := range e.numbers(&day, &window, &holdLen) {
		var width int
		*n, width = binary.Varint(b)
		b, ok = b[max(width, 0):], ok && width > 0
	}
	e.Key, e.IDWindow = quota.Key{User: record.User, Day: firstDay.AddDays(int(day))}, time.Duration(window)
	if !ok || holdLen < 0 || holdLen >= int64(len(b)) || e.Validate() != nil {
		return nil, fmt.Errorf("%w: a pending write of user %q cannot be read", quota.ErrCorrupt, record.User)
	}
	e.HoldID, e.ID = string(b[:holdLen]), string(b[holdLen:])
	e.madeID = hasMadeID(e.Write)
	return &e, nil
}
