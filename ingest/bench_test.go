package ingest

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

const benchUsers = 100_000

// Each line takes a row number, a user, a time in seconds and a size.
var benchFormats = []struct{ name, header, line string }{
	{"csv", "id,user,time,bytes\n", "e%d,%d,%d,%d\n"},
	{"jsonl", "", `{"id":"e%d","user":"%d","time":%d,"bytes":%d}` + "\n"},
	{"maxwell", "", `{"database":"media","table":"files","type":"insert","ts":%[3]d,"xid":%[1]d,"commit":true,"data":` + benchRow + "}\n"},
	{"canal", "", `{"data":[` + benchRow + `],"database":"media","es":%[3]d000,"id":%[1]d,"isDdl":false,"old":null,"pkNames":["id"],"sql":"","table":"files","ts":%[3]d300,"type":"INSERT"}` + "\n"},
	{"debezium", "", `{"before":null,"after":` + benchRow + `,"source":{"connector":"mysql","name":"db1","ts_ms":%[3]d000,"snapshot":"false","db":"media","table":"files","server_id":1,"gtid":null,"file":"binlog.000007","pos":%[1]d,"row":0},"op":"c","ts_ms":%[3]d300}` + "\n"},
}

const benchRow = `{"id":%[1]d,"user_id":%[2]d,"name":"p%[1]d.jpg","size":%[4]d,"created_at":"2026-03-01 10:00:00","deleted_at":null}`

func writeBenchFile(b *testing.B, header, line string, events int) string {
	f, err := os.Create(filepath.Join(b.TempDir(), "events"))
	require.NoError(b, err)
	w := bufio.NewWriter(f)
	_, _ = io.WriteString(w, header)
	for i := range events {
		fmt.Fprintf(w, line, i, i*7919%benchUsers, 1772359200+i/100, 1000+i%5_000_000)
	}
	require.NoError(b, w.Flush())
	require.NoError(b, f.Close())
	return f.Name()
}

// discard takes every write, so that a benchmark sees ingest's own cost.
type discard struct{ quota.Store }

func (discard) Apply(_ context.Context, writes []quota.Write) []quota.Result {
	return make([]quota.Result, len(writes))
}

// BenchmarkFiles times both readings of a file. Its peak-MiB is all that the Go
// runtime holds from the system.
func BenchmarkFiles(b *testing.B) {
	for _, format := range benchFormats {
		for _, millions := range []int{1, 10} {
			b.Run(fmt.Sprintf("%s/%dM", format.name, millions), func(b *testing.B) {
				events := millions * 1_000_000
				benchFile(b, writeBenchFile(b, format.header, format.line, events), events)
			})
		}
	}
}

func benchFile(b *testing.B, path string, events int) {
	debug.FreeOSMemory()
	held := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	var (
		peak    uint64
		elapsed time.Duration
	)
	for b.Loop() {
		client, err := quota.New(discard{}, nil)
		require.NoError(b, err)
		in, err := New(client, &Options{OnProgress: func(int64, int64) {
			metrics.Read(held)
			peak = max(peak, held[0].Value.Uint64()-held[1].Value.Uint64())
		}})
		require.NoError(b, err)
		start := time.Now()
		require.NoError(b, in.Files(b.Context(), path))
		elapsed += time.Since(start)
		require.EqualValues(b, events, in.Summary().Events)
	}
	b.ReportMetric(float64(events*b.N)/elapsed.Seconds(), "events/s")
	b.ReportMetric(float64(peak)/(1<<20), "peak-MiB")
	require.Less(b, peak, uint64(256<<20))
}
