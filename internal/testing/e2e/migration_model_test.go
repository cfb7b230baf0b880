package e2e_test

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

var (
	modelSeeds = flag.Uint64("model.seeds", 6, "how many seeds the model of a fleet tries")
	allModes   = []quota.Mode{quota.LevelDBOnly, quota.Both, quota.BothRedisFirst, quota.RedisOnly}
)

// A model knows between which values each counter must end, from nothing but
// what callers and operators were told. Each counter has a day of its own, by
// which a status can name it.
type model struct {
	*fleet
	random    *rand.Rand
	deletes   bool
	processes []*process
	low, high [5]int64
	// onlyInLevelDB is each process's writes that no status has said Redis has.
	onlyInLevelDB [3][]modelWrite
	unsure        [5]bool
	trace         []string
}

type modelWrite struct{ counter, files int64 }

func TestAFleetUnderRandomOperationsAndFaults(t *testing.T) {
	for seed := range *modelSeeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			onAFleet(t, func(f *fleet) {
				m := &model{fleet: f, random: rand.New(rand.NewPCG(seed, 0)), deletes: seed%2 == 1}
				for range m.onlyInLevelDB {
					m.processes = append(m.processes, f.start(quota.LevelDBOnly))
				}
				for range 150 {
					m.step(m.random.IntN(len(m.processes)))
				}
				m.finishTheRunbook()
				m.check()
			})
		})
	}
}

func (m *model) step(i int) {
	p, mode := m.processes[i], allModes[m.random.IntN(len(allModes))]
	note := func(what ...any) { m.trace = append(m.trace, fmt.Sprint("process ", i, ": ", what)) }
	switch choice := m.random.IntN(20); {
	case choice < 8:
		for range 1 + m.random.IntN(4) {
			note(m.write(i))
		}
	case choice < 11:
		note("mode", mode, p.SetMode(mode))
	case choice < 13:
		report, err := p.Sync(m.Context())
		note("sync", report, err)
	case choice == 13:
		note("force", mode, p.ForceMode(m.Context(), mode))
	case choice == 14:
		note("kill, and start in", mode)
		m.kill(i)
		p.open(mode)
	case choice == 15 && m.random.IntN(3) == 0:
		note("new volume in", mode)
		m.kill(i)
		for _, w := range m.onlyInLevelDB[i] {
			m.mayBeMissing(w)
		}
		p.dir, m.onlyInLevelDB[i] = m.TempDir(), nil
		p.open(mode)
	case choice == 16:
		note("outage")
		p.proxy.SetDown(true)
	case choice == 17 && !m.deletes: // a delete that is cut short leaves a counter too high
		note("cut")
		p.proxy.CutRequestAfter(m.random.IntN(700))
	case choice == 17:
		note("lost reply")
		p.proxy.CutReplyAfter(m.random.IntN(60))
	default:
		p.proxy.Heal()
		note("heal", p.Flush(m.Context()))
	}
	m.readStatus(i)
}

func (m *model) write(i int) (modelWrite, error) {
	p, w := m.processes[i], modelWrite{m.random.Int64N(int64(len(m.low))), 1}
	if m.deletes && m.random.IntN(3) == 0 {
		w.files = -1
	}
	event := quota.Event{User: "u", At: march1.AddDays(int(w.counter)).Start(time.UTC), Delta: uploads(w.files)}
	if m.random.IntN(3) == 0 {
		event.ID = fmt.Sprint(len(m.trace))
	}
	_, err := p.client.Apply(m.Context(), []quota.Event{event})
	unknown := errors.Is(err, quota.ErrOutcomeUnknown)
	if err == nil || unknown {
		m.low[w.counter] += w.files
		m.high[w.counter] += w.files
	}
	if unknown {
		m.mayBeMissing(w)
	} else if err == nil && p.Mode() <= quota.Both {
		m.onlyInLevelDB[i] = append(m.onlyInLevelDB[i], w)
	}
	return w, err
}

func (m *model) mayBeMissing(w modelWrite) {
	m.low[w.counter] -= max(w.files, 0)
	m.high[w.counter] -= min(w.files, 0)
}

func (m *model) kill(i int) {
	m.processes[i].kill()
	m.noteUnsure(m.processes[i].Status())
}

func (m *model) readStatus(i int) {
	s := m.processes[i].Status()
	if s.Mode == quota.Both && !s.Unsynced && s.Queued+s.Unmended == 0 || s.Mode > quota.Both && s.Stale == "" {
		m.onlyInLevelDB[i] = nil
	}
	m.noteUnsure(s)
}

func (m *model) noteUnsure(s quota.SwitchStatus) {
	for counter := range m.unsure {
		m.unsure[counter] = m.unsure[counter] || s.Unsure > 0 && march1.AddDays(counter).Within(s.UnsureFrom, s.UnsureTo)
	}
}

// finishTheRunbook does only what each status says, so that a status which hides
// a shortfall fails the test.
func (m *model) finishTheRunbook() {
	for i, p := range m.processes {
		p.proxy.Heal()
		if s := p.Status(); s.Mode > quota.Both && s.Stale == "" {
			continue
		}
		p.retry("the way back", func() error { return p.ForceMode(m.Context(), quota.Both) })
		if _, err := p.trySync(quota.Refuse); err != nil {
			// Redis took writes before any process was linked to it.
			m.trace = append(m.trace, err.Error())
			p.syncWith(quota.AddOnTop)
		}
		p.step(quota.BothRedisFirst)
		m.readStatus(i)
	}
}

func (m *model) check() {
	values, err := m.store.Range(m.Context(), "u", march1, march1.AddDays(len(m.low)-1))
	require.NoError(m, err)
	for counter, value := range values {
		for _, files := range []int64{value.Files, value.Bytes / upload.Bytes} {
			assert.LessOrEqual(m, files, m.high[counter], "counter %d", counter)
			if !m.unsure[counter] || m.deletes || m.scripts {
				assert.GreaterOrEqual(m, files, m.low[counter], "counter %d", counter)
			}
		}
	}
	if m.Logf("low %v, high %v, unsure %v, stored %v", m.low, m.high, m.unsure, values); m.Failed() {
		m.Log(strings.Join(m.trace, "\n"))
	}
}
