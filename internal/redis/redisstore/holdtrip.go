package redisstore

import (
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// A trip is the commands of one round trip, with room for their arguments. It goes
// back to the pool only if all succeeded, as they may still be in use otherwise.
type trip struct {
	cmds                 []*redispipe.Command
	hset, pexpire, hvals redispipe.Command
	days                 counterReads

	args          [9]any
	key, id, hold string
	millis        int64
}

var trips = sync.Pool{New: func() any { return new(trip) }}

func newTrip() *trip {
	t := trips.Get().(*trip)
	t.cmds = t.cmds[:0]
	return t
}

func (t *trip) place(e redisexpiry.Expiry, h driver.Hold) *trip {
	t.key = e.Key
	t.millis = e.Millis
	t.id = h.ID
	t.hold = formatHold(h)
	t.hset.Load(redispipe.Repeatable, nil, e.Key, append(t.args[:0:4], "hset", &t.key, &t.id, &t.hold))
	t.pexpire.Load(redispipe.InSequence, nil, e.Key, append(t.args[4:4:7], "pexpire", &t.key, &t.millis))
	t.cmds = append(t.cmds, &t.hset, &t.pexpire)
	return t
}

// read adds the commands that read the holds and then the counters, and returns
// those of the counters.
func (t *trip) read(key string, counters []string) []*redispipe.Command {
	t.key = key
	t.hvals.Load(redispipe.InSequence, nil, key, append(t.args[7:7:9], "hvals", &t.key))
	t.cmds = t.days.appendTo(append(t.cmds, &t.hvals), redispipe.InSequence, counters...)
	return t.cmds[len(t.cmds)-len(counters):]
}

// formatHold returns "id day files bytes until".
func formatHold(h driver.Hold) string {
	b := append(append(make([]byte, 0, 128), h.ID...), ' ')
	b = h.Day.Time().AppendFormat(b, time.RFC3339)[:len(b)+len(time.DateOnly)] // the quickest layout
	for _, n := range []int64{h.Amount.Files, h.Amount.Bytes, h.Until.UnixMilli()} {
		b = strconv.AppendInt(append(b, ' '), n, 10)
	}
	return string(b)
}

func parseHold(text string) (h driver.Hold, ok bool) {
	h.ID, text, _ = strings.Cut(text, " ")
	date, text, _ := strings.Cut(text, " ")
	var until int64
	for _, n := range []*int64{&h.Amount.Files, &h.Amount.Bytes, &until} {
		var field string
		field, text, _ = strings.Cut(text, " ")
		var err error
		if *n, err = strconv.ParseInt(field, 10, 64); err != nil {
			return h, false
		}
	}
	day, err := time.Parse(time.DateOnly, date)
	h.Day = driver.Epoch + driver.Day(day.Unix()/driver.SecondsPerDay)
	h.Until = time.UnixMilli(until)
	return h, err == nil && h.Day > 0
}
