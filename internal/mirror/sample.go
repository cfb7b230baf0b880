package mirror

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/quota/quota/internal/driver"
)

const (
	maxSamples    = 128
	maxSampleDays = 31
)

// Sample picks reads for the mender to compare. It reads both stores anew, so
// that a write on its way to the follower is no mismatch.
func (p *Pair) Sample(user string, from, to driver.Day) {
	m := p.roles.Load().mirror
	if m == nil || m.opts.CompareEvery < 0 || rand.IntN(m.opts.CompareEvery) != 0 || !m.opts.Owns(user) {
		return
	}
	keys := make([]Key, min(to-from+1, maxSampleDays))
	for i := range keys {
		keys[i] = Key{user, to - driver.Day(i)}
	}
	m.note(func() { m.addSample(keys) })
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

	for reads := range slices.Chunk(samples, copyPage/maxSampleDays) {
		differences, err := m.differences(m.ctx, slices.Concat(reads...))
		if err != nil {
			return err
		}
		for _, keys := range reads {
			at := slices.IndexFunc(differences, func(p counterPair) bool { return slices.Contains(keys, p.leading.Key) })
			switch {
			case at >= 0:
				p := differences[at]
				m.note(func() { m.failedAt = time.Now() })
				m.count(&m.mismatches, "mismatch", 1)
				m.warn("quota: the stores differ; a sync makes the follower equal to the leader",
					"user", p.leading.User, "day", p.leading.Day, "leading", p.leading.Usage, "following", p.following.Usage)
			case m.opts.Owns(keys[0].User) && !slices.ContainsFunc(keys, m.isPending):
				m.count(&m.matches, "match", 1)
			}
		}
	}
	return nil
}
