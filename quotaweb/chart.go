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
}

func percent(share float64) string { return fmt.Sprintf("%.2f%%", 100*share) }

// newChart shows the days up to last, of which days may lack some.
func newChart(days []quota.DayUsage, last quota.Day, by quota.Unit, complete func(quota.Day) bool) chart {
	value, label := func(u quota.Usage) int64 { return u.Bytes }, text.Size
	if by == quota.Files {
		value, label = func(u quota.Usage) int64 { return u.Files }, func(n int64) string { return text.Plural(n, "file") }
	}
	c, first := chart{By: by, Bars: make([]bar, shownDays), Empty: true}, last.AddDays(1-shownDays)
	var highest, lowest int64
	for _, day := range days {
		c.Bars[day.Day.Sub(first)].Usage = day.Usage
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
	for i := range c.Bars {
		b := &c.Bars[i]
		b.Day = first.AddDays(i)
		height := math.Abs(float64(value(b.Usage))) / span
		if height > 0 {
			height = max(height, thinnest)
		}
		b.X, b.Width = percent((float64(i)+gap/2)/shownDays), percent((1-gap)/shownDays)
		b.Y, b.Height = percent(zero-height), percent(height)
		if b.Negative = value(b.Usage) < 0; b.Negative {
			b.Y = c.Zero
		}
		b.Complete = complete(b.Day)
		c.Incomplete = c.Incomplete || !b.Complete
	}
	for _, day := range []quota.Day{first, first.AddDays(shownDays / 2), last} {
		c.Dates = append(c.Dates, day.Start(time.UTC).Format("2 Jan"))
	}
	return c
}

// Rows returns the bars for a table, the latest first.
func (c chart) Rows() []bar {
	rows := slices.Clone(c.Bars)
	slices.Reverse(rows)
	return rows
}
