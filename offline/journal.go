package offline

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/queue"
	"github.com/quota/quota/keyspace"
)

// A pending write is kept as one event id in the local store, whose text is the
// whole write. That is atomic in any Store. The id is unsure until the write is
// settled, and then expires at once, which is how a Store deletes.
const (
	recordPrefix  = "\x00offline"
	recordVersion = "1"
	pendingLife   = 100 * 365 * 24 * time.Hour
	settledLife   = time.Millisecond
)

var firstDay = quota.DayOf(time.Time{})

// An entry is a pending write. It always has an id.
type entry struct {
	quota.Write
	serial         int64
	known          quota.Usage // the counter's last known value, for a later process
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

	serial atomic.Int64
}

func openJournal(local quota.Store, opts Options) (*journal, error) {
	j := &journal{local: local, limit: opts.MaxPending, idWindow: opts.ReplayIDWindow, idPrefix: "offline-" + rand.Text()[:16] + "-"}
	found := map[string]*entry{} // a scan can repeat itself
	err := local.ScanIDs(context.Background(), func(page []quota.SeenID) (err error) {
		for _, record := range page {
			if record.Unsure && strings.HasPrefix(record.ID, recordPrefix) {
				if found[record.ID], err = decodeEntry(record); err != nil {
					return err
				}
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, e := range slices.SortedFunc(maps.Values(found), func(a, b *entry) int { return cmp.Compare(a.serial, b.serial) }) {
		j.Push(e)
		j.serial.Store(e.serial)
	}
	return j, nil
}

func (j *journal) errFull() error {
	return fmt.Errorf("%w: %w, with %d writes", quota.ErrUnavailable, ErrFull, j.limit)
}

// append keeps w, even if its caller has left: it may have spent all its time
// waiting for Redis.
func (j *journal) append(w quota.Write, known quota.Usage) (*entry, error) {
	e := &entry{Write: w, serial: j.serial.Add(1), known: known}
	if e.ID == "" {
		e.ID, e.IDWindow = j.idPrefix+strconv.FormatInt(e.serial, 36), j.idWindow
	} else if e.IDWindow > 0 {
		e.IDWindow = max(e.IDWindow, j.idWindow)
	}
	fits, err := j.Offer(j.limit, e, func() error {
		return j.local.PutIDs(context.Background(), []quota.SeenID{{User: e.User, ID: e.encode(), TTL: pendingLife, Unsure: true}})
	})
	switch {
	case !fits:
		return nil, j.errFull()
	case errors.Is(err, keyspace.ErrOutOfMemory):
		return nil, fmt.Errorf("%w: %w", ErrFull, err)
	case err != nil:
		return nil, fmt.Errorf("keep a write while Redis is away: %w", err)
	}
	return e, nil
}

// erase removes settled entries from the local store.
func (j *journal) erase(entries []*entry) error {
	records := make([]quota.SeenID, len(entries))
	for i, e := range entries {
		records[i] = quota.SeenID{User: e.User, ID: e.encode(), TTL: settledLife}
	}
	return j.local.PutIDs(context.Background(), records)
}

// encode returns the prefix, the version, eight varints, the hold's id and the id.
func (e *entry) encode() string {
	b := append(make([]byte, 0, 128), recordPrefix+recordVersion...)
	for _, n := range []int64{
		e.serial, int64(e.Day.Sub(firstDay)), e.Delta.Files, e.Delta.Bytes,
		e.known.Files, e.known.Bytes, int64(e.IDWindow), int64(len(e.HoldID)),
	} {
		b = binary.AppendVarint(b, n)
	}
	return string(append(append(b, e.HoldID...), e.ID...))
}

func decodeEntry(record quota.SeenID) (*entry, error) {
	text, ok := strings.CutPrefix(record.ID, recordPrefix+recordVersion)
	if !ok {
		return nil, errors.New("it has a write in a newer format: upgrade quota")
	}
	var (
		e                    entry
		day, window, holdLen int64
		b                    = []byte(text)
	)
	for _, n := range []*int64{&e.serial, &day, &e.Delta.Files, &e.Delta.Bytes, &e.known.Files, &e.known.Bytes, &window, &holdLen} {
		var width int
		*n, width = binary.Varint(b)
		b, ok = b[max(width, 0):], ok && width > 0
	}
	e.Key, e.IDWindow = quota.Key{User: record.User, Day: firstDay.AddDays(int(day))}, time.Duration(window)
	if !ok || holdLen < 0 || holdLen >= int64(len(b)) || e.Validate() != nil {
		return nil, fmt.Errorf("%w: a pending write of user %q cannot be read", quota.ErrCorrupt, record.User)
	}
	e.HoldID, e.ID = string(b[:holdLen]), string(b[holdLen:])
	return &e, nil
}
