package quota

import (
	"context"
	"errors"

	"github.com/quota/quota/internal/migrate/mirror"
)

// A Comparison is what [Switch.Compare] has found.
type Comparison struct {
	// Counters is how many either store has, running totals included.
	Counters int `json:"counters"`
	// Different counts those whose values differ, or that are damaged. That is normal
	// where other processes write to one of the stores too.
	Different int `json:"different"`
	// Behind counts those of them that a sync would change in the follower, or would
	// ask about.
	Behind int `json:"behind"`
	// Examples are the first ten that differ.
	Examples []Difference `json:"examples,omitempty"`
}

// A Difference is one counter in both stores of a [Switch]. The day of a running
// total is [TotalDay].
type Difference struct {
	Key
	Leader   Usage `json:"leader"`
	Follower Usage `json:"follower"`
}

// Compare reads every counter from both stores, at [SwitchOptions.SyncRate], and
// changes none. It reads each one after the same writes in both, so live traffic causes
// no difference. It needs the mode [Both] or [BothRedisFirst].
func (s *Switch) Compare(ctx context.Context) (Comparison, error) {
	found, err := s.pair.Survey(ctx)
	if errors.Is(err, mirror.ErrNoFollower) {
		err = invalidf("no store follows in the mode %s, so there is none to compare", s.Mode())
	}
	c := Comparison{Counters: found.Counters, Different: found.Different, Behind: found.Behind}
	for _, d := range found.Examples {
		c.Examples = append(c.Examples, Difference{Key{User: d.User, Day: Day{d.Day}}, Usage(d.Leader), Usage(d.Follower)})
	}
	return c, err
}
