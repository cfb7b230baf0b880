package quota

import (
	"errors"
	"fmt"
)

// Test for these errors with [errors.Is]. A write that fails with any error
// but ErrOutcomeUnknown has counted nothing.
var (
	// ErrInvalid is returned for an argument or option that can never work,
	// such as an empty user or a reversed range.
	ErrInvalid = errors.New("invalid argument")

	// ErrOverflow is returned when a write would take a counter outside int64.
	ErrOverflow = errors.New("counter would overflow")

	// ErrOverLimit is returned, as a [*LimitError], when a reservation does
	// not fit.
	ErrOverLimit = errors.New("over the limit")

	// ErrUnavailable is returned when the store could not be reached or turned
	// the call away. It is safe to try again.
	ErrUnavailable = errors.New("store unavailable")

	// ErrOutcomeUnknown is returned when a write reached the store, or may
	// have, and no answer came. It may have counted in whole, in part or not at
	// all. Send it again only if it has an id.
	ErrOutcomeUnknown = errors.New("write may or may not have counted")

	// ErrCorrupt is returned when the store holds something that is no
	// counter, such as a key of another type or a field that is no integer.
	ErrCorrupt = errors.New("stored data is damaged")

	// ErrConflict is returned for a [Correction] that another correction, or
	// the counter's expiry, has overtaken.
	ErrConflict = errors.New("counter changed since it was read")

	// ErrClosed is returned by every call after Close.
	ErrClosed = errors.New("store is closed")
)

func invalidf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}
