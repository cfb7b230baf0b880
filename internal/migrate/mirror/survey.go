package mirror

import (
	"context"
	"fmt"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
)

const maxExamples = 10

// A Survey has the fields of quota.Comparison.
type Survey struct {
	Counters, Different, Behind int
	Examples                    []Difference
}

// A Difference has the fields of quota.Difference.
type Difference struct {
	Key
	Leader, Follower driver.Usage
}

// Survey compares every counter of either store, and repairs none.
func (p *Pair) Survey(ctx context.Context) (s Survey, err error) {
	m := p.roles.Load().mirror
	if m == nil {
		return s, ErrNoFollower
	}
	if err := m.mend(ctx); err != nil {
		return s, fmt.Errorf("catch up before comparing: %w", err)
	}
	look := func(keys []Key) error {
		comparisons, err := inSender(ctx, m, func() ([]comparison, error) { return m.compare(keys, share.Rules{}) })
		for _, c := range comparisons {
			s.add(c)
		}
		return err
	}
	w := m.newPass(func(Report) {})
	if err := w.eachKey(ctx, m.leader, fromTotals, 0, look); err != nil {
		return s, err
	}
	err = w.eachExtraKey(ctx, look)
	return s, err
}

func (s *Survey) add(c comparison) {
	s.Counters++
	if c.lead.Usage == c.follow.Usage && c.lead.Err == nil && c.follow.Err == nil {
		return
	}
	s.Different++
	if c.isBehind() {
		s.Behind++
	}
	if len(s.Examples) < maxExamples {
		s.Examples = append(s.Examples, Difference{c.lead.Key, c.lead.Usage, c.follow.Usage})
	}
}
