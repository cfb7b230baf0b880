package memstore

import (
	"encoding/binary"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/daynumber"
)

// A key starts with its kind.
const (
	kindCounter   = "c" // day, user: a hash of two integers
	kindCorrected = "m" // day, user: an empty string
	kindStaged    = "s" // day, user: a counter that Put is about to move in
	kindShares    = "r" // day, user: the record of a counter's shares
	kindEventID   = "e" // length of user, colon, user, id: counted or unknown
	kindHolds     = "h" // user: a hash of encoded holds by id

	counted = "counted"
	unknown = "unknown"

	daySize = 4
)

// A keyBuffer has room for the day key of any valid user.
type keyBuffer [1 + daySize + 256]byte

// dayKey returns a string that is good until b is used again. The keyspace
// copies the keys that it keeps, so b can stay on the stack.
func (b *keyBuffer) dayKey(kind string, key quota.Key) string {
	text := append(appendDay(append(b[:0], kind...), key.Day), key.User...)
	return unsafe.String(&text[0], len(text))
}

func dayKey(kind string, key quota.Key) string {
	var b keyBuffer
	return strings.Clone(b.dayKey(kind, key))
}

func parseDayKey(key string) quota.Key {
	return quota.Key{User: key[1+daySize:], Day: decodeDay([]byte(key[1 : 1+daySize]))}
}

func appendDay(b []byte, day quota.Day) []byte {
	return binary.LittleEndian.AppendUint32(b, uint32(daynumber.Of(day)))
}

func decodeDay(b []byte) quota.Day { return daynumber.Day(int32(binary.LittleEndian.Uint32(b))) }

func idKey(user, id string) string { return kindEventID + strconv.Itoa(len(user)) + ":" + user + id }

func parseIDKey(key string) (user, id string) {
	digits, rest, _ := strings.Cut(key[1:], ":")
	n, _ := strconv.Atoi(digits) // idKey wrote them
	return rest[:n], rest[n:]
}

func encodeHold(h quota.Hold) string {
	b := make([]byte, 0, 3*8+daySize)
	for _, n := range []int64{h.Amount.Files, h.Amount.Bytes, h.Until.UnixMilli()} {
		b = binary.LittleEndian.AppendUint64(b, uint64(n))
	}
	return string(appendDay(b, h.Day))
}

func decodeHold(id, value string) quota.Hold {
	b := []byte(value)
	word := func(i int) int64 { return int64(binary.LittleEndian.Uint64(b[8*i:])) }
	return quota.Hold{
		ID: id, Amount: quota.Usage{Files: word(0), Bytes: word(1)}, Until: time.UnixMilli(word(2)), Day: decodeDay(b[3*8:]),
	}
}
