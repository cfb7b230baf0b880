package leveldbstore

import "time"

// settleTime is how long the clock must stay ahead before a sweep believes it.
const settleTime = time.Hour

// A sweepClock knows a time that has surely come, even if the wall clock has
// jumped ahead. A start after a long stop looks just like such a jump, and its
// sweep catches up a settleTime later. Times are Unix milliseconds.
type sweepClock struct {
	sure     int64
	sureAt   time.Time // on the monotonic clock
	proposed int64     // a reading that waits to be confirmed
}

func (s *Store) loadClock() *sweepClock {
	now := s.opts.Now().UnixMilli()
	c := &sweepClock{sureAt: time.Now(), proposed: now}
	if saved, _ := s.db.Get([]byte(clockKey), nil); len(saved) == 2*expirySize {
		c.sure, c.proposed = decodeInt(saved), decodeInt(saved[expirySize:])
	} else if swept, _ := s.db.Get([]byte(sweptKey), nil); len(swept) == expirySize {
		c.sure = decodeInt(swept)
	} else if s.created {
		c.sure = now
	}
	return c
}

func (c *sweepClock) encode() []byte { return appendInt(appendInt(nil, c.sure), c.proposed) }

// advance takes a reading of the wall clock, and returns the time that is sure.
func (c *sweepClock) advance(wall time.Time) int64 {
	now, elapsed := wall.UnixMilli(), time.Since(c.sureAt).Truncate(time.Millisecond)
	c.sure, c.sureAt = c.sure+elapsed.Milliseconds(), c.sureAt.Add(elapsed)
	if now-c.proposed >= settleTime.Milliseconds() {
		c.sure, c.proposed = max(c.sure, c.proposed), now
	}
	c.sure, c.proposed = min(c.sure, now), min(c.proposed, now)
	return c.sure
}
