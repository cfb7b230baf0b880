package quota

import (
	"context"
	"errors"
	"time"
)

// An Observer receives measurements. Give the same one to [Options],
// [RedisOptions] and [SwitchOptions]; each calls the functions that concern it
// and skips those that are nil. They run on hot paths and concurrently, so they
// must not block. Package quotaprom makes one for Prometheus.
type Observer struct {
	// Call reports a finished call of a Client or Reservation. op is "add",
	// "apply", "get", "range", "total", "remaining", "reserve", "resume", "resize",
	// "extend", "commit" or "release". outcome is "ok", "invalid", "overflow",
	// "over_limit", "id_used", "unavailable", "unknown", "corrupt", "closed",
	// "canceled" or "error".
	Call func(op, outcome string, took time.Duration)

	// Refusal reports a reservation that did not fit. In shadow mode it was
	// granted all the same.
	Refusal func(err *LimitError, shadow bool)

	// Batch reports a pipeline on its way to a Redis node: the requests in it,
	// and those that still wait for any node.
	Batch func(size, queued int)

	// Mirror reports what became of n items in a Switch. event is "mirrored"
	// or "missed" for writes, "mended" for counters, and "match" or "mismatch"
	// for compared reads.
	Mirror func(event string, n int)
}

// outcomes is in order of precedence: an error can match several.
var outcomes = []struct {
	err  error
	name string
}{
	{ErrOutcomeUnknown, "unknown"},
	{ErrOverLimit, "over_limit"},
	{ErrIDUsed, "id_used"},
	{ErrInvalid, "invalid"},
	{ErrOverflow, "overflow"},
	{ErrCorrupt, "corrupt"},
	{ErrClosed, "closed"},
	{ErrUnavailable, "unavailable"},
	{context.Canceled, "canceled"},
	{context.DeadlineExceeded, "canceled"},
}

func outcomeOf(err error) string {
	if err == nil {
		return "ok"
	}
	for _, o := range outcomes {
		if errors.Is(err, o.err) {
			return o.name
		}
	}
	return "error"
}

// begin spares an unobserved call the cost of reading the clock.
func (o *Observer) begin() time.Time {
	if o.Call == nil {
		return time.Time{}
	}
	return time.Now()
}

func (o *Observer) end(op string, began time.Time, err *error) {
	if o.Call != nil {
		o.Call(op, outcomeOf(*err), time.Since(began))
	}
}
