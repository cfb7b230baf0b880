package parquet_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	pq "github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/compress"
	"github.com/parquet-go/parquet-go/deprecated"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/reconcile"
	"github.com/quota/quota/reconcile/parquet"
)

type total struct {
	User  string `parquet:"user,dict"`
	Files int32  `parquet:"files"`
	Bytes *int64 `parquet:"bytes"`
}

func Example() {
	warehouse, _ := os.MkdirTemp("", "warehouse")
	defer os.RemoveAll(warehouse)
	partition := filepath.Join(warehouse, "day=2026-03-01")
	_ = os.Mkdir(partition, 0o700)
	_ = pq.WriteFile(filepath.Join(partition, "part-00000.parquet"), []total{{"42", 3, new(int64(450))}})

	store, _ := memstore.New(nil)
	defer store.Close()
	day, _ := quota.ParseDay("2026-03-01")
	report, err := reconcile.Run(context.Background(), store, &reconcile.Options{To: day}, parquet.Files(nil, warehouse))
	if err != nil {
		log.Print(err)
		return
	}
	fmt.Printf("too low by %+v\n", report.Stores[0].Under)
	// Output: too low by {Files:3 Bytes:450}
}

func save(t *testing.T, dir, name string, data []byte) {
	path := filepath.Join(dir, name)
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, data, 0o600))
}

func encode[T any](t testing.TB, rows []T, options ...pq.WriterOption) []byte {
	var data bytes.Buffer
	require.NoError(t, pq.Write(&data, rows, options...))
	return data.Bytes()
}

// read returns each record as "user day files bytes", eight hours east of UTC.
func read(t *testing.T, layout *reconcile.Layout, path string) (got []string, err error) {
	period := reconcile.Period{Location: time.FixedZone("", 8*60*60)}
	err = parquet.Files(layout, path).Read(t.Context(), period, func(r reconcile.Record) error {
		got = append(got, fmt.Sprintf("%s %s %d %d", r.User, r.Day, r.Files, r.Bytes))
		return nil
	})
	return got, err
}

func TestAFolderWithManyGroupsPagesAndCodecs(t *testing.T) {
	var rows []total
	var want []string
	for i := range int64(3000) {
		row, size := total{User: fmt.Sprint("u", i), Files: 2}, int64(0)
		if i%7 != 0 {
			size = i << 40
			row.Bytes = &size
		}
		rows, want = append(rows, row), append(want, fmt.Sprintf("u%d 2026-03-01 2 %d", i, size))
	}
	for _, codec := range []compress.Codec{&pq.Uncompressed, &pq.Snappy, &pq.Gzip, &pq.Zstd} {
		dir := t.TempDir()
		save(t, dir, "day=2026-03-01/part-0", encode(t, rows, pq.Compression(codec), pq.MaxRowsPerRowGroup(2500), pq.PageBufferSize(512)))
		save(t, dir, "day=2026-03-01/part-1", encode(t, []total{}))
		save(t, dir, "day=2026-03-02/part-0", []byte("text,1,5\n"))
		got, err := read(t, nil, dir)
		require.NoError(t, err)
		assert.Equal(t, append(want[:len(want):len(want)], "text 2026-03-02 1 5"), got)
	}
}

func TestTypes(t *testing.T) {
	late := time.Date(2026, time.March, 1, 23, 30, 0, 0, time.UTC)
	nanos := uint64(23*time.Hour + 30*time.Minute)
	minus300 := append(bytes.Repeat([]byte{0xff}, 7), 0xfe, 0xd4)
	for _, c := range []struct {
		column string
		node   pq.Node
		value  any
		want   string // the record, or part of the error
	}{
		{"time", pq.Date(), int32(late.Unix() / 86400), "u 2026-03-01 1 5"},
		{"time", pq.Timestamp(pq.Millisecond), late.UnixMilli(), "u 2026-03-02 1 5"},
		{"time", pq.Timestamp(pq.Nanosecond), late.UnixNano(), "u 2026-03-02 1 5"},
		{"time", pq.TimestampAdjusted(pq.Microsecond, false), late.UnixMicro(), "u 2026-03-01 1 5"},
		{"time", pq.Leaf(pq.Int96Type), deprecated.Int96{uint32(nanos), uint32(nanos >> 32), 2461101}, "u 2026-03-02 1 5"},
		{"time", pq.Int(32), int32(20260302), "u 2026-03-02 1 5"},
		{"bytes", pq.Uint(32), uint32(math.MaxUint32), "u 2026-03-01 1 4294967295"},
		{"bytes", pq.Uint(64), uint64(math.MaxUint64), "does not fit"},
		{"bytes", pq.Decimal(2, 20, pq.FixedLenByteArrayType(9)), [9]byte(minus300), "a negative size, such as -3"},
		{"bytes", pq.Decimal(0, 18, pq.Int64Type), int64(1<<53 + 1), "u 2026-03-01 1 9007199254740993"},
		{"bytes", pq.Decimal(3, 9, pq.Int32Type), int32(1024), "not a whole number"},
		{"bytes", pq.Leaf(pq.DoubleType), 5e9, "u 2026-03-01 1 5000000000"},
		{"bytes", pq.Leaf(pq.FloatType), float32(5e9), "a rounded float"},
		{"user", pq.Int(64), int64(1<<53 + 1), "9007199254740993 2026-03-01 1 5"},
		{"user", pq.Leaf(pq.DoubleType), 1e17, "floating-point"},
		{"user", pq.UUID(), [16]byte{0xab, 15: 1}, "ab000000-0000-0000-0000-000000000001 2026-03-01 1 5"},
		{"deleted", pq.Leaf(pq.BooleanType), true, "u 2026-03-01 -1 -5"},
	} {
		t.Run(c.column+" "+c.node.Type().String(), func(t *testing.T) {
			nodes := pq.Group{"user": pq.String(), "time": pq.String(), "bytes": pq.Int(64)}
			values := map[string]any{"user": "u", "time": "2026-03-01", "bytes": int64(5)}
			nodes[c.column], values[c.column] = c.node, c.value
			schema := pq.NewSchema("uploads", nodes)
			var row pq.Row
			for i, path := range schema.Columns() {
				row = append(row, pq.ValueOf(values[path[0]]).Level(0, 0, i))
			}
			var data bytes.Buffer
			w := pq.NewWriter(&data, schema)
			_, err := w.WriteRows([]pq.Row{row})
			require.NoError(t, err)
			require.NoError(t, w.Close())
			dir := t.TempDir()
			save(t, dir, "p", data.Bytes())

			if got, err := read(t, nil, dir); err != nil {
				assert.ErrorContains(t, err, c.want)
			} else {
				assert.Equal(t, c.want, got[len(got)-1])
			}
		})
	}
}

func TestGroupsAndLists(t *testing.T) {
	type file struct {
		Size int64 `parquet:"size"`
	}
	type upload struct {
		Tags []string `parquet:"tags,list"`
		User string   `parquet:"user"`
		File *file    `parquet:"file"`
	}
	dir := t.TempDir()
	save(t, dir, "day=2026-03-01/p", encode(t, []upload{{[]string{"a", "b"}, "u", &file{5}}, {nil, "v", nil}}))
	got, err := read(t, &reconcile.Layout{Columns: "bytes=file.size"}, dir)
	require.NoError(t, err)
	assert.Equal(t, []string{"u 2026-03-01 1 5", "v 2026-03-01 1 0"}, got)
}

func TestDamageIsAnError(t *testing.T) {
	good := encode(t, []total{{"someone", 1, new(int64(5))}})
	for _, bad := range [][]byte{good[:4], good[:len(good)/2], good[:len(good)-1], bytes.Replace(good, []byte("someone"), []byte("somEone"), 1)} {
		dir := t.TempDir()
		save(t, dir, "day=2026-03-01/p", bad)
		_, err := read(t, nil, dir)
		require.ErrorContains(t, err, "damaged or cut short")
	}
}
