package doctor

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/quota/quota"
)

// A spike is a slot with at least spikeWork to free, and spikeRatio times the
// mean of the slots before it and of those after it.
const (
	slotSeconds = 10
	spikeWork   = 10_000
	spikeRatio  = 5
	neighbours  = 180 // slots on each side
	// In the first slots, steady short-lived keys have no past to compare with.
	firstSpikeSlot = 3

	// The histogram goes by hours, then by days, and ends with all the rest.
	hourlyFor = 24 * time.Hour
	dailyFor  = 45
)

// A Period is a bar of the histogram.
type Period struct {
	From time.Time `json:"from"`
	// To is zero for all that comes after the last day.
	To      time.Time `json:"to,omitzero"`
	Keys    int64     `json:"keys"`
	Members int64     `json:"members"`
	Spike   bool      `json:"spike"`
}

// A load is what expires. work is the part of members that clients wait for.
type load struct{ keys, members, work int64 }

func (l load) plus(m load) load { return load{l.keys + m.keys, l.members + m.members, l.work + m.work} }

// A timeline is the coming expiries of one server.
type timeline struct {
	now    time.Time
	slots  map[int64]load
	spiked map[int64]bool
}

func newTimeline(now time.Time) *timeline {
	return &timeline{now, map[int64]load{}, map[int64]bool{}}
}

func slotOf(at time.Time) int64 { return at.Unix() / slotSeconds }

func (t *timeline) start(slot int64) time.Time {
	return time.Unix(slot*slotSeconds, 0).In(t.now.Location())
}

func (t *timeline) add(at time.Time, l load) { t.slots[slotOf(at)] = t.slots[slotOf(at)].plus(l) }

type spike struct {
	at time.Time
	load
}

// markSpikes returns each run of spiked slots, the biggest first.
func (t *timeline) markSpikes() (spikes []spike) {
	for _, slot := range slices.Sorted(maps.Keys(t.slots)) {
		if !t.standsOut(slot) {
			continue
		}
		if t.spiked[slot] = true; !t.spiked[slot-1] {
			spikes = append(spikes, spike{at: t.start(slot)})
		}
		last := &spikes[len(spikes)-1]
		last.load = last.plus(t.slots[slot])
	}
	slices.SortStableFunc(spikes, func(a, b spike) int { return cmp.Compare(b.work, a.work) })
	return spikes
}

func (t *timeline) standsOut(slot int64) bool {
	work, ahead := t.slots[slot].work, slot-slotOf(t.now)
	if work < spikeWork || ahead < firstSpikeSlot {
		return false
	}
	before := t.meanWork(slot-min(ahead, neighbours), slot)
	after := t.meanWork(slot+1, slot+1+neighbours)
	// A burst that lasts several slots is its own past.
	return work >= spikeRatio*after && (work >= spikeRatio*before || t.spiked[slot-1])
}

func (t *timeline) meanWork(from, to int64) int64 {
	var sum int64
	for slot := from; slot < to; slot++ {
		sum += t.slots[slot].work
	}
	return sum / (to - from)
}

// histogram adds up timelines whose spikes are marked.
func histogram(timelines []*timeline) []Period {
	periods := map[int64]Period{}
	for _, t := range timelines {
		for slot, l := range t.slots {
			from, to := periodOf(t.start(slot), timelines[0].now)
			p := periods[from.Unix()]
			periods[from.Unix()] = Period{from, to, p.Keys + l.keys, p.Members + l.members, p.Spike || t.spiked[slot]}
		}
	}
	return slices.SortedFunc(maps.Values(periods), func(a, b Period) int { return a.From.Compare(b.From) })
}

func periodOf(at, now time.Time) (from, to time.Time) {
	zone, day := now.Location(), quota.DayOf(at)
	switch beyond := quota.DayOf(now).AddDays(dailyFor); {
	case !day.After(quota.DayOf(now.Add(hourlyFor))):
		// Truncate would miss the hour in zones that are off by half of one.
		from = at.Add(-time.Duration(at.Minute()*60+at.Second()) * time.Second)
		return from, from.Add(time.Hour)
	case day.Before(beyond):
		return day.Start(zone), day.AddDays(1).Start(zone)
	default:
		return beyond.Start(zone), time.Time{}
	}
}
