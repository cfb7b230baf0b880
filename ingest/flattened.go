package ingest

import (
	"errors"
	"fmt"
	"hash/maphash"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/table"
)

// Debezium's ExtractNewRecordState turns each event into a plain row, and by default adds
// no mark. An update would then be dropped as a repeat of its insert, and a delete would
// be skipped as a tombstone. The signs are here and in [table.ObjectMapper.Tombstone].

var errFlattened = errors.New("the event has no before-image, since Debezium flattened it: remove the ExtractNewRecordState transform")

// isFlattened goes by the members that the transform can add, and by the name of the
// schema that it keeps. With only uploads, no delete is lost, and versions finds an update.
func (d *decoder) isFlattened(row table.Object, schema table.Cell) bool {
	if row.Index("__op") >= 0 || row.Index("__deleted") >= 0 {
		return true
	}
	d.schema.load(schema)
	return strings.HasSuffix(d.schema.name, ".Value") && !d.reading.UploadsOnly
}

// recentRows is how many a versions has room for.
const recentRows = 1 << 16

var versionSeed = maphash.MakeSeed()

// versions remembers what recent rows of JSON counted for, in the slot of their ids'
// hash. A row that is pushed out of its slot is only not checked.
type versions map[uint64]version

type version struct {
	id uint64 // a hash, with the user
	quota.Usage
}

// check refuses a row that has the id of an earlier one and another size.
func (v versions) check(row *table.Row) error {
	id := maphash.Comparable(versionSeed, [2]string{row.User, row.ID})
	slot := id % recentRows
	if earlier := v[slot]; earlier.id == id && earlier.Usage != row.Usage {
		return fmt.Errorf("an earlier row has the id %.60q with another size or count, so this one would be dropped: "+
			"if Debezium has flattened an update, remove the ExtractNewRecordState transform, and if each row is an event, give --columns id=", row.ID)
	}
	v[slot] = version{id, row.Usage}
	return nil
}
