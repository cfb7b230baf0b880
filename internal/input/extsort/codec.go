package extsort

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/daynumber"
)

// A Codec stores records of one type.
type Codec[T any] struct {
	// Encode returns the key to sort by, whose user may be any bytes, and writes
	// the rest of the record.
	Encode func(*Encoder, T) quota.Key
	// Decode reads what Encode wrote, in the same order.
	Decode func(*Decoder, quota.Key) T
}

// Counters is the Codec of counters. An Err comes back with its text, and
// wraps [quota.ErrCorrupt].
var Counters = Codec[quota.Counter]{
	Encode: func(e *Encoder, c quota.Counter) quota.Key {
		e.Usage(c.Usage)
		e.Int(int64(c.TTL))
		if c.Err != nil {
			e.Text(c.Err.Error())
		}
		return c.Key
	},
	Decode: func(d *Decoder, key quota.Key) quota.Counter {
		c := quota.Counter{Key: key, Usage: d.Usage(), TTL: time.Duration(d.Int())}
		if len(d.buf) > 0 {
			c.Err = damage(d.Text())
		}
		return c
	},
}

type damage string

func (d damage) Error() string { return string(d) }
func (damage) Unwrap() error   { return quota.ErrCorrupt }

// An Encoder writes the fields of a record.
type Encoder struct{ buf []byte }

// Int writes a number.
func (e *Encoder) Int(n int64) { e.buf = binary.AppendVarint(e.buf, n) }

// Usage writes files and bytes.
func (e *Encoder) Usage(u quota.Usage) { e.Int(u.Files); e.Int(u.Bytes) }

// Day writes a day.
func (e *Encoder) Day(day quota.Day) { e.Int(int64(ordinal(day))) }

// Text writes a string.
func (e *Encoder) Text(s string) { e.Int(int64(len(s))); e.buf = append(e.buf, s...) }

// A Decoder reads the fields of a record.
type Decoder struct{ buf []byte }

// Int reads a number.
func (d *Decoder) Int() int64 {
	n, size := binary.Varint(d.buf)
	d.buf = d.buf[size:]
	return n
}

// Usage reads files and bytes.
func (d *Decoder) Usage() quota.Usage { return quota.Usage{Files: d.Int(), Bytes: d.Int()} }

// Day reads a day.
func (d *Decoder) Day() quota.Day { return dayAt(uint32(d.Int())) }

// Text reads a string.
func (d *Decoder) Text() string {
	size := d.Int()
	s := string(d.buf[:size])
	d.buf = d.buf[size:]
	return s
}

func ordinal(day quota.Day) uint32   { return uint32(daynumber.Of(day) + 1) }
func dayAt(ordinal uint32) quota.Day { return daynumber.Day(int32(ordinal) - 1) }

// A record is a view of the stored form: the day, the user's length, the user,
// and what the Codec wrote.
type record struct {
	day        uint32
	user, rest []byte
}

func appendKey(buf []byte, key quota.Key) []byte {
	buf = binary.LittleEndian.AppendUint32(buf, ordinal(key.Day))
	return append(binary.AppendUvarint(buf, uint64(len(key.User))), key.User...)
}

func split(buf []byte) record {
	size, n := binary.Uvarint(buf[4:])
	return record{binary.LittleEndian.Uint32(buf), buf[4+n:][:size], buf[4+n:][size:]}
}

func (r record) compare(other record) int {
	return cmp.Or(bytes.Compare(r.user, other.user), cmp.Compare(r.day, other.day))
}
