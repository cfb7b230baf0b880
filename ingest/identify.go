package ingest

import (
	"hash/maphash"
	"slices"
	"strconv"
	"strings"

	"github.com/quota/quota/internal/table"
)

// identify hashes every column, so that rows which share a position differ. It
// sorts the images, since a relay may write their members in any order.
func (d *decoder) identify(c *change) string {
	d.print = d.print[:0].with(c.table.database, c.table.schema, c.table.table).with(c.position...)
	for _, image := range []table.Object{c.before, c.after} {
		slices.SortFunc(image, func(a, b table.Member) int { return strings.Compare(a.Name, b.Name) })
		for _, member := range image {
			if member.Kind != table.Null {
				d.print = d.print.with(member.Name, member.Text)
			}
		}
		d.print = d.print.with("")
	}
	id := d.print.id()
	if n := d.recurrences.ordinal(id, c.logPosition); n > 0 {
		return fingerprint{}.with(id, strconv.Itoa(n)).id()
	}
	return id
}

// recentChanges is how many a recurrences remembers at the least.
const recentChanges = 1 << 16

var recurrenceSeed = maphash.MakeSeed()

// recurrences numbers the changes that are equal but for their place in the log,
// as the two deletes in delete, undelete, delete are.
//
// The first keeps the id that does not depend on that place, which stores hold
// from the first release. Equal changes count the same, so it does not matter
// which comes first, and no order of delivery yields more ids than there were
// changes.
type recurrences struct{ recent, older map[uint64][]uint64 }

// ordinal returns how many other positions had the id before this one did.
func (r *recurrences) ordinal(id, position string) int {
	if position == "" {
		return 0
	}
	if r.recent == nil || len(r.recent) == recentChanges {
		r.recent, r.older = make(map[uint64][]uint64, len(r.recent)), r.recent
	}
	key, at := maphash.String(recurrenceSeed, id), maphash.String(recurrenceSeed, position)
	positions, found := r.recent[key]
	if !found {
		positions = r.older[key]
	}
	n := slices.Index(positions, at)
	if n < 0 {
		n, positions = len(positions), append(positions, at)
	}
	r.recent[key] = positions
	return n
}
