package kafka

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota/ingest"
)

const (
	// pollRecords is the size of the first gathering. It grows while the store takes less
	// than quickCount for one, so that a slow store holds up no rebalance.
	pollRecords = 2048
	mostRecords = 1 << 18
	quickCount  = 4 * time.Second

	// A gathering ends after gatherTime, or after backlogTime while the topic has more.
	gatherTime  = 400 * time.Millisecond
	backlogTime = 3 * time.Second
	// quietAfter is how long it waits for its next fetch at the end of the topic.
	quietAfter = 20 * time.Millisecond
)

// A gathering is messages that are counted together. The more there are, the more of
// them share a write to the store.
type gathering struct {
	records   int
	positions map[int32]position // after those messages
	steps     map[int32]*step
	failures  []kgo.FetchError
}

// gather stages messages for as long as they keep coming, up to a limit. It waits for the
// first until waiting ends.
func (s *session) gather(ctx, waiting context.Context) (*gathering, error) {
	most := pollRecords << s.doublings
	fetches := s.client.PollRecords(waiting, pollRecords)
	g := &gathering{positions: s.offsets.snapshot(), steps: map[int32]*step{}}
	for began := time.Now(); ; {
		g.failures = fetches.Errors()
		full, err := s.stage(ctx, g, fetches)
		patience, limit := quietAfter, gatherTime
		if hasBacklog(fetches) {
			patience, limit = gatherTime, backlogTime
		}
		if err != nil || full || fetches.NumRecords() == 0 || len(g.failures) > 0 || g.records >= most || time.Since(began) >= limit {
			return g, err
		}
		soon, cancel := context.WithTimeout(ctx, patience)
		fetches = s.client.PollRecords(soon, min(most-g.records, pollRecords))
		timedOut := soon.Err() != nil && errors.Is(fetches.Err0(), soon.Err())
		cancel()
		if timedOut {
			return g, nil
		}
	}
}

func hasBacklog(fetches kgo.Fetches) (has bool) {
	fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
		if n := len(fetched.Records); n > 0 && fetched.LastStableOffset-fetched.Records[n-1].Offset > pollRecords {
			has = true
		}
	})
	return has
}

func (s *session) stage(ctx context.Context, g *gathering, fetches kgo.Fetches) (full bool, err error) {
	records := fetches.Records()
	if len(records) == 0 {
		return false, nil
	}
	// Another consumer may have chosen the table since this one started.
	for _, table := range s.offsets.takeTables() {
		if err := s.in.ExpectTable(table); err != nil {
			return false, fmt.Errorf("kafka: %w", err)
		}
	}
	g.records += len(records)
	for partition, p := range s.offsets.snapshot() { // A partition can come during a gathering.
		if _, known := g.positions[partition]; !known {
			g.positions[partition] = p
		}
	}
	s.findGaps(ctx, fetches, g.positions)
	return s.in.Stage(ctx, deliveries(records, g.cover))
}

// cover extends a partition's step over some records, and returns its signs.
func (g *gathering) cover(first, last *kgo.Record) *ingest.Signs {
	st := g.steps[first.Partition]
	if st == nil {
		st = &step{first: first.Offset, signs: g.positions[first.Partition].signs}
		st.signs.Through = time.Time{} // A heartbeat can move the position's on meanwhile.
		g.steps[first.Partition] = st
	}
	st.next, st.sent = kgo.EpochOffset{Epoch: last.LeaderEpoch, Offset: last.Offset + 1}, last.Timestamp
	return &st.signs
}

func (s *session) count(ctx context.Context, g *gathering) error {
	began := time.Now()
	if err := s.in.Flush(ctx); err != nil {
		return err
	}
	s.resize(g.records, time.Since(began))
	s.noteCounts()
	if !s.counted && !s.trial {
		s.warn("no message has counted yet, so no offset is committed: check --table, --columns and --where")
	}
	for partition, st := range g.steps {
		s.offsets.advance(partition, *st)
	}
	s.lastRead = time.Now()
	return nil
}

// resize takes how long the store needed for some records, and grows as far as that allows.
func (s *session) resize(records int, took time.Duration) {
	if took > quickCount {
		s.doublings = max(s.doublings-1, 0)
		return
	}
	if records < pollRecords<<s.doublings {
		return
	}
	for ; took < quickCount/2 && pollRecords<<s.doublings < mostRecords; took *= 2 {
		s.doublings++
	}
}
