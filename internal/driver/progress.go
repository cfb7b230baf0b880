package driver

import "time"

// ProgressTTL is how long a ProgressRecord outlives its last write. A consumer that
// comes back after any pause should still find its position.
const ProgressTTL = 10 * 365 * 24 * time.Hour

// A ProgressRecord has the fields of quota.ProgressRecord.
type ProgressRecord struct {
	Name, Value string
	Version     int64
	Partial     bool
}
