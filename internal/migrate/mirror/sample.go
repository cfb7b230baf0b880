package mirror

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
)

const (
	maxSamples    = 128
	maxSampleDays = 31
	// writeSamples is how many written counters are compared each second.
	writeSamples = 8
)

// Sample picks reads for the mender to compare. It reads both stores anew, so
// that a write on its way to the follower is no mismatch.
func (p *Pair) Sample(user string, from, to driver.Day) {
	m := p.roles.Load().mirror
	if m == nil || m.opts.CompareEvery < 0 || rand.IntN(m.opts.CompareEvery) != 0 || !m.manages(user) {
		return
	}
	keys := make([]Key, min(to-from+1, maxSampleDays))
	for i := range keys {
		keys[i] = Key{User: user, Day: to - driver.Day(i)}
	}
	m.note(func() { m.addSample(keys) })
}

// sampleWrites runs in the sender, which holds m.mu. Until a sync has passed the stores
// are known to differ, so it picks nothing.
func (m *mirror) sampleWrites(batch []queued) {
	if !m.opts.CompareWrites || m.keepsShares() && !m.inStep.Load() || time.Since(m.sampledAt) < time.Second {
		return
	}
	m.sampledAt = time.Now()
	for _, i := range rand.Perm(len(batch))[:min(len(batch), writeSamples)] {
		for _, part := range batch[i].Parts() {
			m.addSample([]Key{part.Key})
		}
	}
}

// addSample is for a caller that holds m.mu.
func (m *mirror) addSample(keys []Key) {
	if len(m.samples) < maxSamples {
		m.samples = append(m.samples, keys)
	}
}

// compareSamples only reports a mismatch. If it is the leader that has lost
// data, a repair would wipe the one good copy.
func (m *mirror) compareSamples() error {
	m.mu.Lock()
	samples := m.samples
	m.samples = nil
	m.mu.Unlock()
	if m.isPooled() {
		return nil
	}

	for reads := range slices.Chunk(samples, copyPage/maxSampleDays) {
		differences, err := m.differences(m.ctx, slices.Concat(reads...))
		if err != nil {
			return err
		}
		for _, keys := range reads {
			at := slices.IndexFunc(differences, func(p comparison) bool { return slices.Contains(keys, p.lead.Key) })
			switch {
			case at >= 0:
				p := differences[at]
				if p.isBehind() {
					m.note(func() { m.failedAt = time.Now() })
				}
				m.count(&m.mismatches, "mismatch", 1)
				m.warn("quota: the stores differ; a sync gives the follower what it lacks",
					"user", p.lead.User, "day", p.lead.Day, "leading", p.lead.Usage, "following", p.follow.Usage)
			case m.manages(keys[0].User) && !slices.ContainsFunc(keys, m.isPending):
				m.count(&m.matches, "match", 1)
			}
		}
	}
	return nil
}

// isPooled reports whether other processes write to the leader, so that the
// follower cannot be expected to match it.
func (m *mirror) isPooled() bool {
	link := m.link(m.lead)
	return link != nil && link.Pooled
}

// differences returns the counters whose values differ for no known reason.
func (m *mirror) differences(ctx context.Context, keys []Key) ([]comparison, error) {
	return inSender(ctx, m, func() ([]comparison, error) {
		comparisons, err := m.compare(keys, share.Rules{})
		return slices.DeleteFunc(comparisons, func(c comparison) bool {
			differs := c.Refused || c.isBehind() || c.exclusive && c.isUnexplained()
			return !differs || m.isPending(c.lead.Key)
		}), err
	})
}
