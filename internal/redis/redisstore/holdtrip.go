package redisstore

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/holds"
	"github.com/quota/quota/internal/redis/redispipe"
)

// A trip is the commands of one round trip for some visits of one user, with room for
// their arguments, and what they have read. It goes back to the pool only if all
// succeeded, as they may still be in use otherwise.
type trip struct {
	visits               []*visit
	request              redispipe.Request
	cmds                 []*redispipe.Command
	hset, pexpire, hvals redispipe.Command
	counters             counterReads
	ids                  [][]*redispipe.Command // by visit

	key      string
	millis   int64
	hsetArgs []any
	args     [5]any
	days     []driver.Day // that are read, in order
	dayKeys  []string

	table  holds.Table
	values []driver.Usage // of days
}

var trips = sync.Pool{New: func() any { return new(trip) }}

func (t *trip) recycle() {
	clear(t.visits)
	clear(t.hsetArgs)
	t.table = holds.Table{}
	trips.Put(t)
}

// load makes the commands: the visits' holds, then all holds, then counters and ids.
func (t *trip) load(s *Store, visits ...*visit) {
	user := visits[0].User
	t.visits = append(t.visits[:0], visits...)
	t.key = s.holdsKey(user)
	t.cmds = t.cmds[:0]
	t.loadHolds()
	t.hvals.Load(redispipe.InSequence, nil, t.key, append(t.args[3:3:5], "hvals", &t.key))
	t.cmds = append(t.cmds, &t.hvals)

	t.days = t.days[:0]
	for i, v := range visits {
		if v.withTotal {
			t.days = append(t.days, driver.TotalDay)
		}
		if i == 0 || v.firstUncached() != visits[i-1].firstUncached() || v.To != visits[i-1].To {
			for day := v.firstUncached(); day <= v.To; day++ {
				t.days = append(t.days, day)
			}
		}
	}
	slices.Sort(t.days)
	t.days = slices.Compact(t.days)
	t.dayKeys = t.dayKeys[:0]
	for _, day := range t.days {
		t.dayKeys = append(t.dayKeys, s.counterKey(driver.Key{User: user, Day: day}))
	}
	t.cmds = t.counters.appendTo(t.cmds, redispipe.InSequence, t.dayKeys...)

	t.ids = t.ids[:0]
	for _, v := range visits {
		reads := readInSequence(v.idKeys)
		t.ids = append(t.ids, reads)
		t.cmds = append(t.cmds, reads...)
	}
	t.request.Load(t.cmds)
}

func (v *visit) firstUncached() driver.Day { return v.From + driver.Day(len(v.past.Cached)) }

func (t *trip) loadHolds() {
	t.hsetArgs = append(t.hsetArgs[:0], "hset", &t.key)
	t.millis = 0
	for _, v := range t.visits {
		if v.hold.ID != "" {
			t.hsetArgs = append(t.hsetArgs, &v.hold.ID, &v.holdText)
			t.millis = max(t.millis, holdsMillis(v.hold, v.Now))
		}
	}
	if t.millis == 0 {
		return
	}
	t.hset.Load(redispipe.Repeatable, nil, t.key, t.hsetArgs)
	t.pexpire.Load(redispipe.InSequence, nil, t.key, append(t.args[:0:3], "pexpire", &t.key, &t.millis))
	t.cmds = append(t.cmds, &t.hset, &t.pexpire)
}

// parse reads the replies, and has the holds removed that lapsed a while ago.
func (t *trip) parse(s *Store) error {
	t.values = t.values[:0]
	for i := range t.counters {
		value, err := usageOf(&t.counters[i].cmd)
		if err != nil {
			return err
		}
		t.values = append(t.values, value)
	}

	now := slices.MinFunc(t.visits, func(a, b *visit) int { return a.Now.Compare(b.Now) }).Now
	isOurs := t.wroteHold()
	var stale []any
	values, _ := t.hvals.Reply().([]any)
	for _, value := range values {
		text, _ := value.(string)
		if isOurs(text) {
			continue
		}
		h, ok := parseHold(text)
		if !ok {
			return fmt.Errorf("%w: key %q has %q, which is no hold", driver.ErrCorrupt, t.key, text)
		}
		t.table.Put(h)
		if now.Sub(h.Until) > lapseMargin {
			stale = append(stale, h.ID)
		}
	}
	if len(stale) > 0 {
		sweep := removeHolds(t.key, stale...)
		s.pipe.Background(func(context.Context) {
			// Worth no long wait: the next reader tries again.
			s.pipe.Run(context.Background(), []*redispipe.Command{sweep})
		})
	}
	return nil
}

// wroteHold returns a test for the text of a hold that the trip itself wrote.
func (t *trip) wroteHold() func(text string) bool {
	if len(t.visits) == 1 {
		own := t.visits[0].holdText
		return func(text string) bool { return text == own && own != "" }
	}
	ours := make(map[string]bool, len(t.visits))
	for _, v := range t.visits {
		ours[v.holdText] = v.holdText != ""
	}
	return func(text string) bool { return ours[text] }
}

// show gives a visit its part of what was read.
func (t *trip) show(i int) {
	v := t.visits[i]
	if v.idKeys != nil {
		v.ids = nameStateOf(t.ids[i])
	}
	first, _ := slices.BinarySearch(t.days, v.firstUncached())
	days := slices.Clone(t.values[first : first+int(v.To-v.firstUncached())+1])
	counts := driver.Counts{Days: v.past.Join(days, t.table.FirstDay())}
	if v.withTotal {
		counts.Running = t.values[0] // Its day comes before all others.
	}
	v.see(&t.table, counts)
	if v.granted.ID != "" && i+1 < len(t.visits) {
		t.table.Put(v.granted)
	}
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
