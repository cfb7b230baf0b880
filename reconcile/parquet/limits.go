package parquet

import (
	"errors"
	"fmt"

	"github.com/quota/quota/internal/text"
)

// The library allocates whatever a length or a count in the file asks for, and a process
// cannot recover from running out of memory. So each part of a file is checked before the
// library sees it: the footer in footer.go, a page in pages.go, and its values in values.go.

// A page may take so much memory. Writers aim for pages of 1 MiB, but some put a whole
// column of a row group into one.
const (
	leastPageBytes = 64 << 20
	mostPageBytes  = 512 << 20
	mostExpansion  = 500 // times the size of the file, between those two
)

var errCutShort = errors.New("a length reaches past the end of what holds it")

// An overLimit is the error for a file that may be sound, and is too much to read.
type overLimit struct{ error }

// limits are those of one column's pages.
type limits struct{ bytes, values int64 }

// limitsFor takes the length of the column's values, if they have a fixed one.
func limitsFor(fileSize, valueLength int64) limits {
	const widestNumber = 8
	bytes := min(max(mostExpansion*fileSize, leastPageBytes), mostPageBytes)
	return limits{bytes, bytes / max(valueLength, widestNumber)}
}

func (l limits) checkBytes(n int64) error {
	if n < 0 {
		return errors.New("a size is negative")
	}
	if n > l.bytes {
		return overLimit{fmt.Errorf("a page of %s is over the limit of %s", text.Size(n), text.Size(l.bytes))}
	}
	return nil
}

func (l limits) checkValues(n int64) error {
	if n < 0 {
		return errors.New("a count is negative")
	}
	if n > l.values {
		return overLimit{fmt.Errorf("a page of %s values is over the limit of %s", text.Count(n), text.Count(l.values))}
	}
	return nil
}
