package share

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/quota/quota/internal/driver"
)

type shares = map[string]int64

// linked returns the link of L, which is migrated into R, after edits.
func linked(state State, edits ...func(*Link)) *Link {
	link := &Link{Leader: "L", Follower: "R", State: state, Peers: map[string]bool{"L": true}}
	for _, edit := range edits {
		edit(link)
	}
	return link
}

func with(c Counter, edit func(*Counter)) Counter {
	edit(&c)
	return c
}

func TestEachSituationHasItsRule(t *testing.T) {
	var (
		settled   = Rules{Link: linked(Settled)}
		exclusive = Rules{Link: linked(Settled), Exclusive: true}
		rewound   = linked(Settled, func(l *Link) { l.Rewound = true })
		cutShort  = func(c *Counter) { c.Shares[0].Unknown = true }
		corrected = func(c *Counter) { c.Corrections = 1 }
		older     = func(c *Counter) { c.TTL = time.Minute }
		none      Counter
	)
	const refused, unsure, adopted = "refused", "unsure", "adopted"
	met := map[string]bool{}
	for i, c := range []struct {
		situation    string
		rules        Rules
		lead, follow Counter
		move         int64
		says         string
	}{
		{"damaged", settled, counter(5, nil), with(counter(0, nil), func(c *Counter) { c.Err = driver.ErrCorrupt }), 0, refused},
		{"only in the follower", settled, none, counter(4, shares{"L": 4}), 0, ""},
		{"only in the follower", Rules{Link: linked(Unsettled)}, none, counter(4, nil), 0, refused},
		{"only in the follower", Rules{Link: linked(Settled), Resolution: Overwrite}, none, counter(4, shares{"L": 4}), -4, ""},
		{"only in the follower", Rules{Link: linked(Settled), Resolution: Overwrite, KeepExtra: true}, none, counter(4, nil), 0, ""},
		{"no shares", Rules{}, counter(5, nil), counter(3, nil), 2, ""},
		{"no shares", Rules{OtherSource: true}, counter(5, nil), counter(3, nil), 0, refused},
		{"no shares", Rules{OtherSource: true}, counter(5, nil), counter(5, nil), 0, refused},
		{"no shares", Rules{OtherSource: true}, counter(5, nil), none, 5, ""},
		{"no shares", Rules{OtherSource: true, Resolution: Adopt}, counter(5, nil), counter(3, nil), 2, ""},
		{"copied back halfway", settled, with(counter(12, shares{"R": 5}), cutShort), counter(8, shares{"L": 3}), 0, unsure},
		{"overwrite", Rules{Link: linked(Settled), Resolution: Overwrite}, counter(7, nil), counter(8, shares{"L": 3, "M": 5}), -1, ""},
		{"only in the leader", settled, counter(7, nil), none, 7, ""},
		{"only in the leader", settled, counter(12, shares{"R": 5}), none, 7, unsure},
		{"only in the leader", exclusive, counter(12, shares{"R": 5}), none, 12, ""},
		{"after the migration", Rules{Link: linked(Finished)}, counter(7, nil), counter(12, nil), 0, refused},
		{"after the migration", Rules{Link: linked(Finished), Resolution: Adopt}, counter(7, nil), counter(12, nil), 0, adopted},
		{"before the first sync", Rules{Link: linked(Unsettled), Exclusive: true}, counter(7, nil), counter(3, nil), 4, adopted},
		{"before the first sync", Rules{Link: linked(Unsettled), Exclusive: true}, counter(7, nil), with(counter(3, nil), older), 0, refused},
		{"before the first sync", Rules{Link: linked(Unsettled), Exclusive: true}, counter(7, nil), counter(9, nil), 0, refused},
		{"before the first sync", Rules{Link: linked(Unsettled), Resolution: AddOnTop}, counter(7, nil), counter(3, nil), 7, ""},
		{"copy without its share", exclusive, counter(7, nil), counter(7, nil), 0, adopted},
		{"corrected", exclusive, with(counter(2, nil), corrected), counter(7, shares{"L": 7}), -5, ""},
		{"corrected", settled, counter(7, nil), with(counter(20, shares{"L": 3}), corrected), 0, unsure},
		{"corrected", exclusive, counter(7, nil), with(counter(2, shares{"L": 7}), corrected), 0, ""},
		{"leader went back", Rules{Link: rewound}, counter(3, nil), counter(7, shares{"L": 7}), 0, refused},
		{"leader went back", Rules{Link: rewound, Resolution: Adopt}, counter(3, nil), counter(7, shares{"L": 7}), 0, unsure},
		{"ordinary", settled, counter(7, nil), counter(8, shares{"L": 3, "M": 5}), 4, ""},
		{"ordinary", settled, counter(12, shares{"R": 5}), counter(12, shares{"L": 7, "M": 5}), 0, ""},
		{"ordinary", exclusive, counter(7, nil), with(counter(2, shares{"L": 7}), func(c *Counter) { c.Shares[0].Corrections = 1 }), 0, ""},
		{"ordinary", exclusive, counter(10, nil), counter(5, shares{"L": 10, "M": 2}), 0, ""},
	} {
		met[c.situation] = true
		repair := c.rules.Plan(c.lead, c.follow)
		says := cmp.Or(map[bool]string{true: refused}[repair.Refused], map[bool]string{true: unsure}[repair.Unsure], map[bool]string{true: adopted}[repair.Adopted])
		assert.Equal(t, []any{c.situation, c.move, c.says}, []any{c.rules.balance(c.lead, c.follow).situation().name, repair.Move.Files, says}, "row %d", i)
	}
	assert.Len(t, met, len(situations))
}

func TestCountsOfOtherSourcesThatAreCopiedBackAreNeverPassedOn(t *testing.T) {
	back := Rules{Link: &Link{Leader: "R", Follower: "L", State: Settled, Pooled: true}}
	inRedis, local := counter(8, shares{"L": 3, "M": 5}), counter(3, nil)
	local = repaired(local, back.Plan(inRedis, local))
	require.EqualValues(t, 8, local.Files)

	onward := Rules{Link: &Link{Leader: "L", Follower: "new", State: Settled, Peers: map[string]bool{"L": true}}}
	assert.EqualValues(t, 3, onward.Plan(local, Counter{}).Move.Files, "M gives its 5 itself")
}

func drawUsage(t *rapid.T) driver.Usage {
	files := rapid.Int64Range(-1, 4).Draw(t, "files")
	return driver.Usage{Files: files, Bytes: files * rapid.Int64Range(1, 2).Draw(t, "size")}
}

func drawCounter(t *rapid.T, sources ...string) (c Counter) {
	c.TTL = rapid.SampledFrom([]time.Duration{time.Hour, 2 * time.Hour, 0, -1}).Draw(t, "ttl")
	if c.TTL == 0 {
		return c
	}
	c.Usage = drawUsage(t)
	c.Corrections = rapid.Int64Range(0, 3).Draw(t, "corrections") / 3
	for _, source := range sources {
		if rapid.Bool().Draw(t, "has "+source) {
			c.Shares = append(c.Shares, Share{
				Source:      source,
				Usage:       drawUsage(t),
				Unknown:     rapid.IntRange(0, 7).Draw(t, "cut short") == 7,
				Corrections: rapid.Int64Range(0, 3).Draw(t, "seen") / 3,
			})
		}
	}
	return c
}

func drawRules(t *rapid.T) Rules {
	flag := func(name string) bool { return rapid.Bool().Draw(t, name) }
	rules := Rules{Resolution: Resolution(rapid.IntRange(0, 3).Draw(t, "resolution")), KeepExtra: flag("keep extra")}
	if rapid.IntRange(0, 7).Draw(t, "no link") == 7 {
		rules.OtherSource = flag("other source")
		return rules
	}
	rules.Link = &Link{
		Leader: "L", Follower: "R",
		State: rapid.SampledFrom([]State{Settled, Unsettled, Finished}).Draw(t, "state"),
		Peers: map[string]bool{"L": flag("source"), "M": flag("M is a source")},
		Sole:  flag("sole"), Rewound: flag("rewound"), FollowerRewound: flag("follower rewound"), Pooled: flag("pooled"),
	}
	rules.Exclusive = rules.Link.Sole && !rules.Link.Rewound && flag("exclusive")
	return rules
}

// repaired returns follow as a store has it after the repair.
func repaired(follow Counter, repair Repair) Counter {
	follow.Shares = slices.Clone(follow.Shares)
	shareOf := func(source string) *Share {
		at := slices.IndexFunc(follow.Shares, func(s Share) bool { return s.Source == source })
		if at < 0 {
			at = len(follow.Shares)
			follow.Shares = append(follow.Shares, Share{Source: source})
		}
		return &follow.Shares[at]
	}
	for _, put := range repair.Put {
		*shareOf(put.Source) = put
	}
	if !repair.Write {
		return follow
	}
	follow.Usage = follow.Plus(repair.Move)
	follow.TTL = cmp.Or(repair.TTL, max(follow.TTL, 0), 24*time.Hour)
	if repair.Source != "" {
		share := shareOf(repair.Source)
		share.Usage = share.Plus(repair.Move)
	}
	return follow
}

func TestASecondRepairChangesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for range 200 { // The rare situations need many draws.
			rules, lead, follow := drawRules(t), drawCounter(t, "R", "R+", "Q+"), drawCounter(t, "L", "L+", "M")
			first := rules.Plan(lead, follow)
			after := repaired(follow, first)
			if rules.Link != nil && rules.Link.State == Finished && !first.Refused { // The sync that takes up a migration again also settles it.
				rules.Link.State = Settled
			}
			second := rules.Plan(lead, after)
			if second.Write || len(second.Put) > 0 {
				require.Failf(t, "it changed again", "%s, then %s\nrules %+v\nlink %+v\nlead %+v\nfollow %+v\nfirst %+v\nsecond %+v",
					rules.balance(lead, follow).situation().name, rules.balance(lead, after).situation().name, rules, rules.Link, lead, follow, first, second)
			}
		}
	})
}
