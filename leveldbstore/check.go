package leveldbstore

import (
	"context"
	"os"

	"github.com/syndtr/goleveldb/leveldb/util"
)

// A Report is what [Store.Check] found.
type Report struct {
	Counters  int   `json:"counters"`
	IDs       int   `json:"ids"`
	Expired   int   `json:"expired"` // records that wait for a sweep
	Damaged   int   `json:"damaged"` // records that cannot be decoded
	DiskBytes int64 `json:"disk_bytes"`
}

// Check reads the whole database, which verifies every block's checksum. A
// block that fails gives [quota.ErrCorrupt].
func (s *Store) Check(ctx context.Context) (Report, error) {
	var report Report
	for _, kind := range kinds {
		err := scan(ctx, s, util.BytesPrefix([]byte{kind}), nil, func(key, value []byte, now int64) (struct{}, bool, error) {
			report.count(key, value, now)
			return struct{}{}, false, nil
		})
		if err != nil {
			return report, err
		}
	}
	entries, err := os.ReadDir(s.dir)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil { // a compaction may have removed it
			report.DiskBytes += info.Size()
		}
	}
	return report, err
}

func (report *Report) count(key, value []byte, now int64) {
	r, err := decodeRecord(value, now)
	switch key[0] {
	case kindCounter:
		if err == nil {
			_, err = r.usage()
		}
	case kindHolds:
		if err == nil {
			_, err = decodeHolds(r.payload)
		}
	}
	switch {
	case err != nil || userOfKey(key) == "":
		report.Damaged++
	case !r.exists():
		report.Expired++
	case key[0] == kindCounter:
		report.Counters++
	case key[0] == kindEventID:
		report.IDs++
	}
}
