package parquet

import (
	"fmt"
	"math/big"
	"strconv"
	"time"

	pq "github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"

	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/reconcile/internal/rows"
)

const (
	secondsPerDay = 24 * 60 * 60
	julianEpoch   = 2440588 // the Julian day of 1970-01-01
	maxScale      = 76      // that of the widest decimals in use
)

// converter returns how to read the values of a type, nulls aside.
func converter(t pq.Type) func(pq.Value) table.Cell {
	logical := t.LogicalType()
	if logical == nil && (t.Kind() == pq.ByteArray || t.Kind() == pq.FixedLenByteArray) {
		return func(v pq.Value) table.Cell { return table.Cell{Kind: table.Binary, Text: string(v.ByteArray())} }
	} else if logical == nil {
		return physical
	}
	switch l := logical.Value.(type) {
	case *format.DateType:
		return func(v pq.Value) table.Cell {
			return rows.Time(time.Unix(int64(v.Int32())*secondsPerDay, 0).UTC(), false)
		}
	case *format.TimestampType:
		return func(v pq.Value) table.Cell {
			unit := l.Unit.Value.Duration()
			perSecond := int64(time.Second / unit)
			return rows.Time(time.Unix(v.Int64()/perSecond, v.Int64()%perSecond*int64(unit)).UTC(), l.IsAdjustedToUTC)
		}
	case *format.DecimalType:
		return func(v pq.Value) table.Cell { return decimal(v, min(max(int(l.Scale), 0), maxScale)) }
	case *format.UUIDType:
		return func(v pq.Value) table.Cell {
			b := v.ByteArray()
			return table.Cell{Kind: table.Exact, Text: fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])}
		}
	case *format.IntType:
		if !l.IsSigned {
			return unsigned
		}
	}
	return physical
}

func number(digits string) table.Cell { return table.Cell{Kind: table.Number, Text: digits} }

func physical(v pq.Value) table.Cell {
	switch v.Kind() {
	case pq.Boolean:
		return table.Cell{Kind: table.Exact, Text: strconv.FormatBool(v.Boolean())}
	case pq.Int32:
		return number(strconv.FormatInt(int64(v.Int32()), 10))
	case pq.Int64:
		return number(strconv.FormatInt(v.Int64(), 10))
	case pq.Int96: // the timestamp of Spark and Hive: nanoseconds of the day, then the Julian day
		words := v.Int96()
		return rows.Time(time.Unix((int64(words[2])-julianEpoch)*secondsPerDay, int64(words[1])<<32|int64(words[0])), true)
	case pq.Float:
		return rows.Float(float64(v.Float()), 32)
	case pq.Double:
		return rows.Float(v.Double(), 64)
	default:
		return table.Cell{Kind: table.Exact, Text: string(v.ByteArray())}
	}
}

func unsigned(v pq.Value) table.Cell {
	if v.Kind() == pq.Int32 {
		return number(strconv.FormatUint(uint64(v.Uint32()), 10))
	}
	return number(strconv.FormatUint(v.Uint64(), 10))
}

// decimal reads an integer, or big-endian two's complement, and moves its point.
func decimal(v pq.Value, scale int) table.Cell {
	n := new(big.Int)
	switch v.Kind() {
	case pq.Int32:
		n.SetInt64(int64(v.Int32()))
	case pq.Int64:
		n.SetInt64(v.Int64())
	default:
		b := v.ByteArray()
		if n.SetBytes(b); len(b) > 0 && b[0] >= 0x80 {
			n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(b))))
		}
	}
	if scale == 0 {
		return number(n.String())
	}
	value := new(big.Rat).SetFrac(n, new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(scale)), nil))
	if value.IsInt() {
		scale = 0
	}
	return number(value.FloatString(scale))
}
