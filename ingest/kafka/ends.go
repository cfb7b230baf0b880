package kafka

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/quota/quota/internal/progress"
)

const (
	lagEvery = 5 * time.Second
	// endsTimeout is short, since a commit waits for the answer.
	endsTimeout = 2 * time.Second
)

// A watch is what the end of a partition shows of the time that it has been counted up to,
// while it has no messages of its own to show that.
type watch struct {
	// The consumer has been at this end from the first of these times to the second.
	end            int64
	reached, atEnd time.Time
	// quiet is the last atEnd that was progress.QuietFor after reached.
	quiet time.Time

	// Once the consumer is at the offset goal, it has counted all before goalTime.
	goal     int64
	goalTime time.Time
}

// look takes the end that the partition had at a moment, or none. logTime, unless zero, is
// a time that the connector had passed in the database's log by then.
func (p *position) look(end int64, known bool, at, logTime time.Time) {
	switch {
	case !known || p.next.Offset < end:
		p.reached = time.Time{}
	case p.reached.IsZero() || end != p.end:
		p.end, p.reached, p.atEnd = end, at, at
	default:
		p.atEnd = at
		if at.Sub(p.reached) >= progress.QuietFor {
			p.quiet = at
		}
	}
	if known && p.goalTime.IsZero() {
		p.goal, p.goalTime = end, logTime
	}
	if !p.goalTime.IsZero() && p.next.Offset >= p.goal {
		p.signs.Through = progress.Later(p.signs.Through, p.goalTime)
		p.goalTime = time.Time{}
	}
}

// A pulse follows the heartbeats of a topic. A heartbeat goes to one partition, but speaks
// for all: a connector sends changes in the order of the log, so whatever came before it
// is in the topic by now.
type pulse struct {
	beats bool
	// The latest time in any partition, at the last two looks.
	earlier, latest time.Time
}

func (p *pulse) note(record *progress.Record, r *recorder, own map[int32]position) {
	p.earlier, p.latest = p.latest, time.Time{}
	for _, position := range own {
		p.beats = p.beats || position.signs.Heartbeats
		p.latest = progress.Later(p.latest, position.signs.Latest)
	}
	if record == nil {
		return
	}
	for _, position := range record.Positions {
		if r.hasSameRules(position) && !position.Retired {
			p.beats = p.beats || position.Seen.Heartbeats
			p.latest = progress.Later(p.latest, position.Latest)
		}
	}
}

// logTime is a look behind. That gives the connector's sends to other brokers time to land,
// and lets older changes take back a heartbeat from the clock of a connector that is behind.
func (p *pulse) logTime() time.Time {
	if !p.beats {
		return time.Time{}
	}
	return progress.Earlier(p.earlier, p.latest)
}

// assignedEnds asks the brokers apart from the fetches, which stop while the store is
// down. A partition that does not answer is left out.
func (s *session) assignedEnds(ctx context.Context) map[int32]int64 {
	ctx, cancel := context.WithTimeout(ctx, endsTimeout)
	defer cancel()
	assigned := s.topic.only(slices.Collect(maps.Keys(s.offsets.snapshot()))...) // The topic may have gained partitions.
	if len(assigned.partitions) == 0 {
		return nil
	}
	assigned.uncommitted = true // Behind an open transaction, a partition is not quiet.
	ends, _ := assigned.offsetsAt(ctx, logEnd)
	return ends
}

func (s *session) lookAtEnds(ctx context.Context, logTime time.Time) {
	asked := time.Now()
	ends := s.assignedEnds(ctx)
	s.offsets.each(func(partition int32, p *position) {
		end, known := ends[partition]
		p.look(end, known, asked, logTime)
	})
}

func (s *session) lag(ctx context.Context) map[int32]int64 {
	ends, lag := s.assignedEnds(ctx), map[int32]int64{}
	for partition, p := range s.offsets.snapshot() {
		if end, known := ends[partition]; known && p.next.Offset != unknownOffset {
			lag[partition] = max(end-p.next.Offset, 0)
		}
	}
	return lag
}

// countedUpTo is for a metric, so without heartbeats it takes a partition's end for the
// present. It is zero without partitions.
func countedUpTo(positions map[int32]position, beats bool) (earliest time.Time) {
	for _, p := range positions {
		upTo := p.signs.Through
		if !beats {
			upTo = progress.Later(upTo, p.atEnd)
		}
		if upTo.IsZero() {
			upTo = p.assignment.at
		}
		if earliest.IsZero() || upTo.Before(earliest) {
			earliest = upTo
		}
	}
	return earliest
}
