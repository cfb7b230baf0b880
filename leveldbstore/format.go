package leveldbstore

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/daynumber"
)

// The stored format is described in docs/formats.md. Every value but those under
// a "!" starts with its expiry, so that a sweep need not know the kinds.
const (
	formatKey     = "!format"
	formatVersion = "1"
	sweptKey      = "!swept"
	clockKey      = "!clock"

	recordsKey = "!records"

	kindCounter   = 'c'
	kindEventID   = 'e'
	kindHolds     = 'h'
	kindHold      = 'o'
	kindCorrected = 'm'
	kindProgress  = 'p'
	kindShares    = 's'
	kindTotal     = 't'

	expirySize = 8
	daySize    = 4
	usageSize  = 16

	idCounted = 1
	idUnknown = 0
)

var errBadRecord = fmt.Errorf("%w: a LevelDB record has the wrong size", quota.ErrCorrupt)

func appendDay(b []byte, day quota.Day) []byte {
	return binary.BigEndian.AppendUint32(b, uint32(daynumber.Of(day)))
}

func decodeDay(b []byte) quota.Day { return daynumber.Day(int32(binary.BigEndian.Uint32(b))) }

func appendInt(b []byte, n int64) []byte { return binary.BigEndian.AppendUint64(b, uint64(n)) }

func decodeInt(b []byte) int64 { return int64(binary.BigEndian.Uint64(b)) }

func appendUsage(b []byte, u quota.Usage) []byte { return appendInt(appendInt(b, u.Files), u.Bytes) }

func decodeUsage(b []byte) quota.Usage {
	return quota.Usage{Files: decodeInt(b), Bytes: decodeInt(b[8:])}
}

// appendDayKey puts the day first: a range of days is then a range of keys, and
// counters that expire together lie together.
func appendDayKey(b []byte, kind byte, key quota.Key) []byte {
	if kind == kindCounter && key.Day == quota.TotalDay() {
		kind = kindTotal // or an earlier release would find it among the days
	}
	return append(appendDay(append(b, kind), key.Day), key.User...)
}

func decodeDayKey(b []byte) (quota.Key, error) {
	if len(b) <= 1+daySize {
		return quota.Key{}, errBadRecord
	}
	return quota.Key{User: string(b[1+daySize:]), Day: decodeDay(b[1:])}, nil
}

func appendText(b []byte, s string) []byte {
	return append(binary.BigEndian.AppendUint16(b, uint16(len(s))), s...)
}

func decodeText(b []byte) (s string, rest []byte, err error) {
	if len(b) < 2 || len(b)-2 < int(binary.BigEndian.Uint16(b)) {
		return "", nil, errBadRecord
	}
	end := 2 + int(binary.BigEndian.Uint16(b))
	return string(b[2:end]), b[end:], nil
}

func appendIDKey(b []byte, user, id string) []byte {
	return append(appendText(append(b, kindEventID), user), id...)
}

func appendHoldsKey(b []byte, user string) []byte { return append(append(b, kindHolds), user...) }

func appendHoldKey(b []byte, user, id string) []byte {
	return append(appendText(append(b, kindHold), user), id...)
}

func appendHold(b []byte, h quota.Hold) []byte {
	return appendInt(appendUsage(appendDay(appendText(b, h.ID), h.Day), h.Amount), h.Until.UnixMilli())
}

func decodeHolds(b []byte) (holds []quota.Hold, err error) {
	const fixedSize = daySize + usageSize + 8
	for len(b) > 0 {
		var h quota.Hold
		if h.ID, b, err = decodeText(b); err != nil || len(b) < fixedSize {
			return nil, errBadRecord
		}
		h.Day, h.Amount, h.Until = decodeDay(b), decodeUsage(b[daySize:]), time.UnixMilli(decodeInt(b[daySize+usageSize:]))
		holds, b = append(holds, h), b[fixedSize:]
	}
	return holds, nil
}

// A record is a stored value. The zero record is one that is absent or expired.
type record struct {
	expiry  int64 // Unix milliseconds
	payload []byte
}

func (r record) exists() bool { return r.expiry != 0 }

func (r record) ttl(now int64) time.Duration {
	if !r.exists() {
		return 0
	}
	return time.Duration(r.expiry-now) * time.Millisecond
}

func decodeRecord(value []byte, now int64) (record, error) {
	switch {
	case len(value) < expirySize:
		return record{}, errBadRecord
	case decodeInt(value) <= now:
		return record{}, nil
	}
	return record{decodeInt(value), value[expirySize:]}, nil
}

func (r record) usage() (quota.Usage, error) {
	switch {
	case !r.exists():
		return quota.Usage{}, nil
	case len(r.payload) != usageSize:
		return quota.Usage{}, errBadRecord
	}
	return decodeUsage(r.payload), nil
}

func (r record) unknown() bool { return len(r.payload) != 1 || r.payload[0] != idCounted }

// userOfKey returns the user whose lock guards a key.
func userOfKey(b []byte) string {
	switch b[0] {
	case kindEventID, kindHold:
		user, _, _ := decodeText(b[1:]) // any lock serves for a damaged key
		return user
	case kindHolds:
		return string(b[1:])
	case kindProgress:
		return recordsKey
	}
	key, _ := decodeDayKey(b)
	return key.User
}
