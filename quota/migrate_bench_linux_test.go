package main

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/redistest"
)

// BenchmarkMillionCounters runs the built command on a million counters, and
// reports each process's time and peak resident memory. The benchmark itself
// stays small, because Linux starts a child's peak at its parent's.
func BenchmarkMillionCounters(b *testing.B) {
	const counters = 1_000_000
	dir := b.TempDir()
	binary, leveldb := filepath.Join(dir, "quota"), "leveldb:"+filepath.Join(dir, "data")
	output, err := exec.Command("go", "build", "-o", binary, ".").CombinedOutput()
	require.NoError(b, err, "%s", output)

	fill := exec.Command(binary, "ingest", "-", "--store", leveldb)
	rows, err := fill.StdinPipe()
	require.NoError(b, err)
	require.NoError(b, fill.Start())
	fmt.Fprintln(rows, "user,day,files,bytes")
	for i, today := 0, quota.DayOf(time.Now()); i < counters; i++ {
		fmt.Fprintf(rows, "user%d,%s,3,%d\n", i/10, today.AddDays(-i%10), i)
	}
	require.NoError(b, rows.Close())
	require.NoError(b, fill.Wait())

	measure := func(name string, args ...string) (report struct{ Copied, Compared int }) {
		cmd, began := exec.Command(binary, append(args, "--json")...), time.Now()
		output, err := cmd.Output()
		require.NoError(b, err)
		b.ReportMetric(time.Since(began).Seconds(), name+"-s")
		b.ReportMetric(float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)/1024, name+"-MiB")
		require.NoError(b, json.Unmarshal(output, &report))
		return report
	}
	for b.Loop() {
		server := redistest.Start(b)
		redis := "redis://" + server.Addr
		require.Equal(b, counters, measure("to-redis", "migrate", leveldb, redis).Copied)
		require.Equal(b, counters, measure("diff", "diff", leveldb, redis).Compared)
		require.Equal(b, counters, measure("back", "migrate", redis, "leveldb:"+b.TempDir()).Copied)
		require.Equal(b, counters, measure("to-leveldb", "migrate", leveldb, "leveldb:"+b.TempDir()).Copied)
		withShares := usedMemory(b, server)
		for cursor, more := uint64(0), true; more; more = cursor != 0 {
			var shares []string
			shares, cursor = server.Admin.Scan(b.Context(), cursor, "*:shares:*", 10_000).Val()
			require.NoError(b, server.Admin.Del(b.Context(), append(shares, "none")...).Err())
		}
		b.ReportMetric((withShares-usedMemory(b, server))/counters, "share-B/counter")
		server.Kill()
	}
	b.ReportMetric(0, "ns/op")
}

func usedMemory(b *testing.B, server *redistest.Server) float64 {
	used, err := strconv.ParseFloat(server.Admin.InfoMap(b.Context(), "memory").Item("Memory", "used_memory"), 64)
	require.NoError(b, err)
	return used
}
