package ingest

import (
	"fmt"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
)

const rows, users = 1_000_000, 10_000

// eachCase passes visit every kind of input with every kind of store.
func eachCase(visit func(name string, f format, store string)) {
	for _, f := range []format{plainCSV, csvWithIDs, canal} {
		for _, store := range []string{"plain", "scripts", "leveldb"} {
			visit(f.name+"/"+store, f, store)
		}
	}
}

// Each run checks its totals against awk's.
func TestEveryRunnerStoresTheTotals(t *testing.T) {
	ours := build(t)
	eachCase(func(name string, f format, store string) {
		t.Run(name, func(t *testing.T) { ours.measure(t, ours.fromFile, newInput(t, f, 3000, 100), store) })
	})
	ours.measure(t, awkAndPipe, newInput(t, plainCSV, 3000, 100), "plain")
}

// BenchmarkInputs reports the medians of its turns.
func BenchmarkInputs(b *testing.B) {
	ours := build(b)
	eachCase(func(name string, f format, store string) {
		b.Run(name, func(b *testing.B) {
			in, figures := newInput(b, f, rows, users), figures{}
			for b.Loop() {
				own := ours.measure(b, ours.fromFile, in, store)
				figures.add("rows/s", rows/own.time.Seconds())
				figures.add("peak-MiB", float64(own.peak)/(1<<20))
				figures.add("redis-B/row", float64(own.redis)/rows)
			}
			figures.report(b)
		})
	})
}

// BenchmarkAwk lets the two sides take turns.
func BenchmarkAwk(b *testing.B) {
	ours, in, figures := build(b), newInput(b, plainCSV, rows, users), figures{}
	for b.Loop() {
		own, awk := ours.measure(b, ours.fromFile, in, "plain"), ours.measure(b, awkAndPipe, in, "plain")
		figures.add("x-speed", awk.time.Seconds()/own.time.Seconds())
		figures.add("x-redis-memory", float64(own.redis)/float64(awk.redis))
	}
	figures.report(b)
}

func TestNestedAndFlatJSONHaveOneSizeAndStoreTheTotals(t *testing.T) {
	assert.Len(t, nestedJSON.line, len(flatJSON.line))
	ours := build(t)
	for _, f := range []format{flatJSON, nestedJSON} {
		ours.measure(t, ours.fromFile, newInput(t, f, 3000, 100), "plain")
	}
}

// BenchmarkNestedJSON takes the user, the size and a condition from an object each.
func BenchmarkNestedJSON(b *testing.B) {
	ours, figures := build(b), figures{}
	flatInput, nestedInput := newInput(b, flatJSON, rows, users), newInput(b, nestedJSON, rows, users)
	for b.Loop() {
		flat, nested := ours.measure(b, ours.fromFile, flatInput, "plain"), ours.measure(b, ours.fromFile, nestedInput, "plain")
		figures.add("flat-rows/s", rows/flat.time.Seconds())
		figures.add("nested-rows/s", rows/nested.time.Seconds())
		figures.add("x-time", nested.time.Seconds()/flat.time.Seconds())
	}
	figures.report(b)
}

// BenchmarkTenTimesTheRows has few users, or about as many as rows.
func BenchmarkTenTimesTheRows(b *testing.B) {
	ours := build(b)
	for _, c := range []struct {
		format format
		users  int
	}{{plainCSV, users}, {canal, users}, {plainCSV, 5 * rows}} {
		b.Run(fmt.Sprintf("%s/%d-users", c.format.name, c.users), func(b *testing.B) {
			small, large, figures := newInput(b, c.format, rows, c.users), newInput(b, c.format, 10*rows, c.users), figures{}
			for b.Loop() {
				short, long := ours.measure(b, ours.fromFile, small, "plain"), ours.measure(b, ours.fromFile, large, "plain")
				figures.add("x-time", long.time.Seconds()/short.time.Seconds())
				figures.add("peak-MiB", float64(long.peak)/(1<<20))
			}
			figures.report(b)
		})
	}
}

type store struct {
	url    string
	server *redistest.Server // nil for LevelDB
}

// measure gives run a new store, and checks the totals and expiries that it leaves.
func (c command) measure(tb testing.TB, run runner, in input, kind string) (spent cost) {
	into := store{url: "leveldb:" + tb.TempDir()}
	if kind == "leveldb" {
		spent = run(tb, in, into)
	} else {
		into.server = redistest.Start(tb)
		defer into.server.Kill()
		into.url = fmt.Sprintf("redis://%s?scripts=%t", into.server.Addr, kind == "scripts")
		before := into.usedMemory(tb)
		spent = run(tb, in, into)
		spent.redis = into.usedMemory(tb) - before

		var keys, expiring int
		_, err := fmt.Sscanf(into.server.Admin.InfoMap(tb.Context(), "keyspace").Item("Keyspace", "db0"), "keys=%d,expires=%d", &keys, &expiring)
		require.NoError(tb, err)
		require.Equal(tb, keys, expiring, "keys with an expiry")
	}
	require.True(tb, slices.Equal(in.totals, c.export(tb, into)), "the totals differ from awk's")
	return spent
}

func (s store) usedMemory(tb testing.TB) int64 {
	used, err := strconv.ParseInt(s.server.Admin.InfoMap(tb.Context(), "memory").Item("Memory", "used_memory"), 10, 64)
	require.NoError(tb, err)
	return used
}

// figures are the values of each unit, one for each turn.
type figures map[string][]float64

func (f figures) add(unit string, value float64) { f[unit] = append(f[unit], value) }

func (f figures) report(b *testing.B) {
	b.ReportMetric(0, "ns/op")
	for unit, values := range f {
		slices.Sort(values)
		b.ReportMetric(values[len(values)/2], unit)
	}
}
