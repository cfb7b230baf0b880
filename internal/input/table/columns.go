package table

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A Role is what a column means.
type Role int

// The roles. A size is Bytes, or BytesHigh whole GiB plus BytesLow.
const (
	User Role = iota
	Time
	Day
	Files
	Bytes
	BytesHigh
	BytesLow
	ID
	Deleted
	// A Day that is only a day of the month takes these two.
	year
	month
	// deleteMarker is the flag of a row that is no file, in an object store's inventory.
	deleteMarker
	roleCount
)

var roleNames = [roleCount]string{"user", "time", "day", "files", "bytes", "bytes_high", "bytes_low", "id", "deleted", "year", "month", "delete marker"}

func (r Role) String() string { return roleNames[r] }

// Columns names the column of each role that a common name does not find. An
// empty name says that no column has the role.
type Columns map[Role]string

// ParseColumns reads a list such as "user=owner,bytes=size".
func ParseColumns(list string) (Columns, error) {
	columns := Columns{}
	for pair := range strings.SplitSeq(list, ",") {
		if strings.TrimSpace(pair) == "" {
			continue
		}
		key, name, paired := strings.Cut(pair, "=")
		role := Role(slices.Index(roleNames[:year], strings.ToLower(strings.TrimSpace(key))))
		if !paired || role < 0 {
			return nil, fmt.Errorf("%s in the columns is not ROLE=NAME, with a role of %s", show(pair), strings.Join(roleNames[:year], ", "))
		}
		if _, twice := columns[role]; twice {
			return nil, fmt.Errorf("the columns name %s twice", role)
		}
		columns[role] = strings.TrimSpace(name)
	}
	return columns, nil
}

// Without returns a copy of c in which no column has the role.
func (c Columns) Without(role Role) Columns {
	without := Columns{}
	maps.Copy(without, c)
	without[role] = ""
	return without
}

// OfImages returns the columns for the rows of a database. There a row is one file unless
// a column is named for that, and its id is no event's.
func (c Columns) OfImages() Columns {
	images := c.Without(ID)
	if images[Files] == "" {
		return images.Without(Files)
	}
	return images
}
