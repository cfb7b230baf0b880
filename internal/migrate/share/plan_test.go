package share

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/quota/quota/internal/driver"
)

// counter returns one with so many files, and shares by source.
func counter(files int64, shares map[string]int64) Counter {
	c := Counter{Value: driver.Value{Usage: driver.Usage{Files: files}, TTL: time.Hour}}
	for source, n := range shares {
		c.Shares = append(c.Shares, Share{Source: source, Usage: driver.Usage{Files: n}})
	}
	return c
}

func TestPlan(t *testing.T) {
	link := func(state State) *Link {
		return &Link{Leader: "L", Follower: "R", State: state, Peers: map[string]bool{"L": true}}
	}
	settled, unsettled, finished := link(Settled), link(Unsettled), link(Finished)
	cutShort := counter(99, shares{"L": 10, "M": 90})
	for i := range cutShort.Shares {
		cutShort.Shares[i].Unknown = cutShort.Shares[i].Source == "L"
	}
	for name, tc := range map[string]struct {
		rules           Rules
		lead, follow    Counter
		move            int64
		refused, unsure bool
	}{
		"adds what the share lacks":         {rules: Rules{Link: settled}, lead: counter(11, nil), follow: counter(100, shares{"L": 10}), move: 1},
		"takes back only its own":           {rules: Rules{Link: settled}, lead: counter(8, nil), follow: counter(100, shares{"L": 10}), move: -2},
		"gives nothing back":                {rules: Rules{Link: settled}, lead: counter(100, shares{"R": 30, "R+": 60}), follow: counter(100, shares{"L": 10})},
		"withholds others' counts":          {rules: Rules{Link: settled}, lead: counter(100, shares{"Q+": 90}), move: 10, unsure: true},
		"reports a change cut short":        {rules: Rules{Link: settled}, lead: counter(10, nil), follow: cutShort, unsure: true},
		"refills its exclusive follower":    {rules: Rules{Link: settled, Exclusive: true}, lead: counter(10, nil), follow: counter(3, shares{"L": 10}), move: 7},
		"lowers no exclusive follower":      {rules: Rules{Link: settled, Exclusive: true}, lead: counter(10, nil), follow: counter(15, shares{"L": 10})},
		"knows a copy that lost a share":    {rules: Rules{Link: settled, Exclusive: true}, lead: counter(10, nil), follow: counter(10, nil)},
		"knows an earlier copy":             {rules: Rules{Link: unsettled, Exclusive: true}, lead: counter(10, nil), follow: counter(7, nil), move: 3},
		"asks in a fleet":                   {rules: Rules{Link: unsettled}, lead: counter(10, nil), follow: counter(7, nil), refused: true},
		"adopts no other source's share":    {rules: Rules{Link: unsettled, Resolution: Adopt}, lead: counter(10, nil), follow: counter(24, shares{"M": 20}), move: 6},
		"adds no copy on top of itself":     {rules: Rules{Link: unsettled, Resolution: AddOnTop}, lead: counter(10, nil), follow: counter(10, nil)},
		"adds nothing after the end":        {rules: Rules{Link: finished, Resolution: AddOnTop}, lead: counter(10, nil), follow: counter(60, nil)},
		"raises a store without shares":     {lead: counter(10, nil), follow: counter(7, nil), move: 3},
		"lowers none without shares":        {lead: counter(10, nil), follow: counter(70, nil), refused: true},
		"lowers one on the operator's word": {rules: Rules{Resolution: Overwrite}, lead: counter(10, nil), follow: counter(70, nil), move: -60},
	} {
		got := tc.rules.Plan(tc.lead, tc.follow)
		assert.Equal(t, []any{tc.move, tc.refused, tc.unsure}, []any{got.Move.Files, got.Refused, got.Unsure}, name)
	}
}
