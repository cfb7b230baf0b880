package quotaweb

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

// A chart has a bar for each day. Places are percentages, so that it fits any
// width without shrinking its text.
type chart struct {
	By   quota.Unit
	Bars []bar // the earliest first
	// Highest and Lowest label the ends of the scale, unless they are zero.
	Highest, Lowest string
	Zero            string
	Dates           []string
	Empty           bool
	Incomplete      bool
}

type bar struct {
	quota.DayUsage
	X, Y, Width, Height string
	Negative, Complete  bool
	InPeriod, Damaged   bool
}

func percent(share float64) string { return fmt.Sprintf("%.2f%%", 100*share) }

// newChart shows the days around a place's period, of which days may lack some.
func newChart(days []quota.DayUsage, at place, complete func(quota.Day) bool) chart {
	value, label := func(u quota.Usage) int64 { return u.Bytes }, text.Size
	if at.By() == quota.Files {
		value, label = func(u quota.Usage) int64 { return u.Files }, files
	}
	period, shown := at.Period(), at.charted()
	c := chart{By: at.By(), Bars: make([]bar, shown.length()), Empty: true}
	var highest, lowest int64
	for _, day := range shown.filter(days) {
		c.Bars[day.Day.Sub(shown.From)].Usage = day.Usage
		highest, lowest = max(highest, value(day.Usage)), min(lowest, value(day.Usage))
		c.Empty = c.Empty && day.Usage == quota.Usage{}
	}
	if highest > 0 {
		c.Highest = label(highest)
	}
	if lowest < 0 {
		c.Lowest = label(lowest)
	}

	const gap, thinnest = 0.2, 0.008
	span := max(float64(highest)-float64(lowest), 1)
	zero := 1 + float64(lowest)/span
	c.Zero = percent(zero)
	slots := float64(len(c.Bars))
	for i := range c.Bars {
		b := &c.Bars[i]
		b.Day = shown.From.AddDays(i)
		b.InPeriod = period.has(b.Day)
		height := math.Abs(float64(value(b.Usage))) / span
		if height > 0 {
			height = max(height, thinnest)
		}
		b.X, b.Width = percent((float64(i)+gap/2)/slots), percent((1-gap)/slots)
		b.Y, b.Height = percent(zero-height), percent(height)
		if b.Negative = value(b.Usage) < 0; b.Negative {
			b.Y = c.Zero
		}
		b.Complete = complete(b.Day)
		c.Incomplete = c.Incomplete || !b.Complete
	}
	for _, day := range []quota.Day{shown.From, shown.From.AddDays(shown.length() / 2), shown.To} {
		c.Dates = append(c.Dates, day.Start(time.UTC).Format("2 Jan"))
	}
	return c
}

// markDamaged marks the days whose counters cannot be read.
func (c *chart) markDamaged(days []quota.Day) {
	for i, b := range c.Bars {
		c.Bars[i].Damaged = slices.Contains(days, b.Day)
	}
}

// Rows returns the period's bars for a table, the latest first.
func (c chart) Rows() []bar {
	rows := slices.DeleteFunc(slices.Clone(c.Bars), func(b bar) bool { return !b.InPeriod })
	slices.Reverse(rows)
	return rows
}
