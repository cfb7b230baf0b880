package ingest

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"hash/maphash"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/input/table"
)

// A fingerprint is a list of strings, to be hashed into an event id. Stores
// remember these ids, so a change to what goes into one counts events again.
type fingerprint []byte

func (f fingerprint) with(parts ...string) fingerprint {
	for _, part := range parts {
		f = append(binary.AppendUvarint(f, uint64(len(part))), part...)
	}
	return f
}

func (f fingerprint) id() string {
	sum := sha256.Sum256(f)
	return shortID(sum[:])
}

// shortIDBytes keeps 96 bits of a hash, since every id takes room in the store.
const shortIDBytes = 12

func shortID(sum []byte) string { return base64.RawURLEncoding.EncodeToString(sum[:shortIDBytes]) }

// debitSuffix follows the former id of a change in that of its debit.
const debitSuffix = "-"

// mayBeFormerID reports whether id has the length of a change's former id.
func mayBeFormerID(id string) bool {
	length := base64.RawURLEncoding.EncodedLen(shortIDBytes)
	return len(id) == length || len(id) > length && id[length:] == debitSuffix
}

// rowID is the id of a file's row that has none of its own, where it is not summed.
func rowID(digest string, number int64) string { return digest + strconv.FormatInt(number, 36) }

// withBorrowed sets apart the equal rows of two partitions.
func withBorrowed(id, borrowed string) string {
	if id == "" || borrowed == "" {
		return id
	}
	return fingerprint{}.with(id, borrowed).id()
}

// A changeID names the events of a change.
type changeID struct {
	former string
	sum    [sha256.Size]byte
	day    uint32 // in UTC, since 1970
}

// identify hashes every column, so that rows which share a position differ. It
// sorts the images, since a relay may write their members in any order.
func (d *decoder) identify(c *change, at time.Time) changeID {
	d.print = d.print[:0].with(c.table.database, c.table.schema, c.table.table).with(c.position...)
	for _, image := range []table.Object{c.before, c.after} {
		for _, i := range d.byName.of(image) {
			if member := &image[i]; member.Kind != table.Null {
				d.print = d.print.with(member.Name, member.Text)
			}
		}
		d.print = d.print.with("")
	}
	id := changeID{sum: sha256.Sum256(d.print), day: uint32(at.Unix() / int64(day/time.Second))}
	id.former = shortID(id.sum[:])
	if n := d.recurrences.ordinal(id.former, c.logPosition); n > 0 {
		id.former = fingerprint{}.with(id.former, strconv.Itoa(n)).id()
	}
	if c.logPosition != "" {
		id.sum = sha256.Sum256(append(d.print[:0], id.sum[:]...).with(c.logPosition))
	}
	return id
}

// A nameOrder sorts the members of objects, most of which have the same names.
type nameOrder struct {
	names     []string
	positions []int
}

func (o *nameOrder) of(image table.Object) []int {
	if len(image) == 0 {
		return nil
	}
	if image.HasNames(o.names) {
		return o.positions
	}
	o.names, o.positions = o.names[:0], o.positions[:0]
	for i := range image {
		o.names, o.positions = append(o.names, image[i].Name), append(o.positions, i)
	}
	slices.SortFunc(o.positions, func(a, b int) int { return strings.Compare(o.names[a], o.names[b]) })
	return o.positions
}

// name gives an event of a change its ids. The debit's differ from the credit's,
// whose user it may have.
func (d *decoder) name(e *event, id changeID, isDebit bool) {
	hash := id.sum[:8]
	if isDebit {
		hash, id.former = id.sum[8:], id.former+debitSuffix
	}
	if e.ID = id.former; d.compact {
		e.ID, e.former = compactid.New(id.day, hash).String(), id.former
	}
}

// recentChanges is how many a recurrences remembers at the least.
const recentChanges = 1 << 16

var recurrenceSeed = maphash.MakeSeed()

// recurrences numbers the changes that are equal but for their place in the log,
// as the two deletes in delete, undelete, delete are, for their former ids.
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

// checkGTID warns when changes cease to have the GTID that is part of their ids.
func (d *decoder) checkGTID(gtid string) {
	if d.hadGTID && gtid == "" {
		d.notes.Warn("A change has no GTID, though earlier ones had. If the connector is sending changes again, they count twice: " +
			"reconcile their days, and have it resume by GTID")
	}
	d.hadGTID = gtid != ""
}
