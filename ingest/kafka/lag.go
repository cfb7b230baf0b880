package kafka

import (
	"context"
	"maps"
	"slices"
	"time"
)

const lagEvery = 5 * time.Second

// lag asks the brokers apart from the fetches, which stop while the store is
// down: just when the lag grows.
func (s *session) lag(ctx context.Context) map[int32]int64 {
	ctx, cancel := context.WithTimeout(ctx, lagEvery)
	defer cancel()
	assigned := *s.topic // the topic may have gained partitions
	assigned.partitions = slices.Collect(maps.Keys(s.offsets.snapshot()))
	ends, _ := assigned.offsetsAt(ctx, logEnd) // one that does not answer is left out
	lag := map[int32]int64{}
	for partition, p := range s.offsets.snapshot() {
		if end, known := ends[partition]; known && p.next.Offset != unknownOffset {
			lag[partition] = max(end-p.next.Offset, 0)
		}
	}
	return lag
}
