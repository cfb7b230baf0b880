package quota

import "fmt"

// Usage is a number of files and their size. As a day's value it is the net
// change made on that day, so either part can be negative.
type Usage struct {
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
}

// DayUsage is one day's value.
type DayUsage struct {
	Day Day `json:"day"`
	Usage
}

// Add returns u + v, or [ErrOverflow].
func (u Usage) Add(v Usage) (Usage, error) {
	sum := Usage{u.Files + v.Files, u.Bytes + v.Bytes}
	if (sum.Files > u.Files) != (v.Files > 0) || (sum.Bytes > u.Bytes) != (v.Bytes > 0) {
		return Usage{}, fmt.Errorf("%w: %+v plus %+v", ErrOverflow, u, v)
	}
	return sum, nil
}

// Sub returns u - v, or [ErrOverflow].
func (u Usage) Sub(v Usage) (Usage, error) {
	diff := Usage{u.Files - v.Files, u.Bytes - v.Bytes}
	if (diff.Files < u.Files) != (v.Files > 0) || (diff.Bytes < u.Bytes) != (v.Bytes > 0) {
		return Usage{}, fmt.Errorf("%w: %+v minus %+v", ErrOverflow, u, v)
	}
	return diff, nil
}

func (u Usage) isNegative() bool { return u.Files < 0 || u.Bytes < 0 }
