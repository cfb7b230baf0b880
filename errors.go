package quota

import (
	"errors"
	"fmt"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/settings"
)

// Test for these errors with [errors.Is]. A write that fails with any error
// but ErrOutcomeUnknown has counted nothing.
var (
	// ErrInvalid is returned for an argument or option that can never work,
	// such as an empty user or a reversed range.
	ErrInvalid = driver.ErrInvalid

	// ErrOverflow is returned when a write would take a counter outside int64.
	ErrOverflow = driver.ErrOverflow

	// ErrOverLimit is returned, as a [*LimitError], when a reservation does
	// not fit.
	ErrOverLimit = errors.New("over the limit")

	// ErrUnavailable is returned when the store could not be reached or turned
	// the call away. It is safe to try again.
	ErrUnavailable = driver.ErrUnavailable

	// ErrOutcomeUnknown is returned when a write reached the store, or may
	// have, and no answer came. It may have counted in whole, in part or not at
	// all. Send it again only if it has an id.
	ErrOutcomeUnknown = driver.ErrOutcomeUnknown

	// ErrCorrupt is returned when the store holds something that is no
	// counter, such as a key of another type or a field that is no integer.
	ErrCorrupt = driver.ErrCorrupt

	// ErrConflict is returned for a [Correction] that another correction, or
	// the counter's expiry, has overtaken, and for [Progress] whose epoch is over.
	ErrConflict = driver.ErrConflict

	// ErrSettings is returned by [Client.Check] for a store that is counted in
	// another zone, with another date layout, or with other options for totals and deletes.
	ErrSettings = settings.ErrDiffer

	// ErrClosed is returned by every call after Close.
	ErrClosed = driver.ErrClosed
)

func invalidf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}
