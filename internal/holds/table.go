package holds

import (
	"iter"
	"slices"
	"time"

	"github.com/quota/quota/internal/driver"
)

// maxSummed is the largest amount that goes into a sum. Millions of them cannot overflow.
const maxSummed = 1 << 40

// A Table is the holds of one user. It keeps their sums, so that a reservation which
// fits costs the same however many others are open. The zero value is empty.
type Table struct {
	byUpload map[string][]driver.Hold
	count    int
	sums     []daySum
	unsummed int // holds with an amount that sums could not take
}

type daySum struct {
	day    driver.Day
	amount driver.Usage
	holds  int
}

// Len returns the number of holds.
func (t *Table) Len() int { return t.count }

// All yields the holds, in no order. The table may be changed meanwhile.
func (t *Table) All() iter.Seq[driver.Hold] {
	return func(yield func(driver.Hold) bool) {
		for _, holds := range t.byUpload {
			for _, h := range holds {
				if !yield(h) {
					return
				}
			}
		}
	}
}

// Put adds h, in place of any hold with its id.
func (t *Table) Put(h driver.Hold) {
	t.Delete(h.ID)
	if t.byUpload == nil {
		t.byUpload = map[string][]driver.Hold{}
	}
	upload := Upload(h.ID)
	t.byUpload[upload] = append(t.byUpload[upload], h)
	t.count++
	if !isSummed(h) {
		t.unsummed++
	}
	i := t.sumOf(h.Day)
	if i < 0 {
		i = len(t.sums)
		t.sums = append(t.sums, daySum{day: h.Day})
	}
	t.sums[i].amount = t.sums[i].amount.Plus(h.Amount)
	t.sums[i].holds++
}

// Delete removes a hold, and reports whether it was there.
func (t *Table) Delete(id string) bool {
	upload := Upload(id)
	holds := t.byUpload[upload]
	at := slices.IndexFunc(holds, func(h driver.Hold) bool { return h.ID == id })
	if at < 0 {
		return false
	}
	h := holds[at]
	if len(holds) == 1 {
		delete(t.byUpload, upload)
	} else {
		t.byUpload[upload] = slices.Concat(holds[:at], holds[at+1:]) // a copy, for the sake of All
	}
	t.count--
	if !isSummed(h) {
		t.unsummed--
	}
	i := t.sumOf(h.Day)
	t.sums[i].amount = t.sums[i].amount.Minus(h.Amount)
	t.sums[i].holds--
	if t.sums[i].holds == 0 {
		t.sums = slices.Delete(t.sums, i, i+1)
	}
	return true
}

func (t *Table) sumOf(day driver.Day) int {
	return slices.IndexFunc(t.sums, func(s daySum) bool { return s.day == day })
}

func isSummed(h driver.Hold) bool {
	return uint64(h.Amount.Files) <= maxSummed && uint64(h.Amount.Bytes) <= maxSummed
}

// FirstDay returns the earliest day that has a hold, or zero.
func (t *Table) FirstDay() (first driver.Day) {
	for _, sum := range t.sums {
		if first == 0 || sum.day < first {
			first = sum.day
		}
	}
	return first
}

// Live returns the holds that last beyond now.
func (t *Table) Live(now time.Time) (live []driver.Hold) {
	live = slices.Grow(live, t.count)
	for h := range t.All() {
		if h.Until.After(now) {
			live = append(live, h)
		}
	}
	if len(live) == 0 {
		return nil
	}
	return live
}

// Named returns the ids of the holds that have a name. Trials are not among them, as
// each keeps its room until its own process has decided.
func (t *Table) Named(name string) (ids []string) {
	for _, h := range t.byUpload[Upload(name)] {
		if !IsTrial(h.ID) {
			ids = append(ids, h.ID)
		}
	}
	return ids
}

// Find returns a Room that has the hold of an upload, which id is a hold or the name of.
// Where racing calls have left several, the newest is the one that counts.
func (t *Table) Find(id string) (room driver.Room) {
	own := t.byUpload[Upload(id)]
	for _, h := range own {
		if !IsTrial(h.ID) && h.ID > room.Own.ID {
			room.Own = h
		}
	}
	room.Alone = len(own) == 1
	return room
}

// Query returns the Room of a name, or with none the holds that last beyond now.
func (t *Table) Query(name string, now time.Time) driver.Room {
	if name != "" {
		return t.Find(name)
	}
	return driver.Room{Standing: driver.Standing{Holds: t.Live(now)}}
}

// Offer asks p whether it fits beside counts and the table's holds. It returns the hold to
// keep, or the zero Hold, and the Room that p was last asked about.
func (t *Table) Offer(p *driver.Placement, counts driver.Counts) (kept driver.Hold, asked driver.Room) {
	room := t.Find(p.Own())
	if p.Admit == nil {
		return p.Kept(room.Own), room
	}
	room.Days = counts.Days
	room.Running = counts.Running
	upload := Upload(p.Own())
	own := t.byUpload[upload]
	if t.unsummed == 0 && t.count > len(own) {
		room.Summed = true
		room.Holds = t.sumsWithout(own, p.Now.Add(MaxLease))
		if p.Admit(room) {
			return p.Kept(room.Own), room
		}
	}
	room.Summed = false
	room.Holds = slices.DeleteFunc(t.Live(p.Now), func(h driver.Hold) bool { return Upload(h.ID) == upload })
	if p.Admit(room) {
		return p.Kept(room.Own), room
	}
	return driver.Hold{}, room
}

func (t *Table) sumsWithout(own []driver.Hold, until time.Time) []driver.Hold {
	sums := make([]driver.Hold, len(t.sums))
	for i, sum := range t.sums {
		sums[i] = driver.Hold{Day: sum.day, Amount: sum.amount, Until: until}
	}
	for _, h := range own {
		sum := &sums[t.sumOf(h.Day)]
		sum.Amount = sum.Amount.Minus(h.Amount)
	}
	return sums
}
