package reaper

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
)

// BenchmarkStall lets twenty sets of 300,000 members go at one moment, in three
// ways, and compares the worst PING that another client sees. Run it with
// -benchtime 1x.
func BenchmarkStall(b *testing.B) {
	for b.Loop() {
		expiry, _ := worstPing(b, nil)
		b.ReportMetric(expiry.Seconds()*1000, "expiry-ping-ms")
		for name, opts := range map[string]*Options{"paged": {Paged: true}, "unlink": {}} {
			worst, took := worstPing(b, opts)
			b.ReportMetric(worst.Seconds()*1000, name+"-ping-ms")
			b.ReportMetric(took.Seconds(), name+"-total-s")
			b.ReportMetric(float64(expiry)/float64(worst), name+"-times-lower")
		}
	}
}

// worstPing uses a reaper, or plain expiry if opts is nil.
func worstPing(b *testing.B, opts *Options) (worst, took time.Duration) {
	ctx, server := b.Context(), redistest.Start(b)
	defer server.Kill()
	sets := make([]string, 20)
	for i := range sets {
		sets[i] = "visitors:" + strconv.Itoa(i)
		fill(b, server.Admin, "set", sets[i], 300_000)
	}
	r, deadline := newReaper(b, server.Client(), opts), time.Now().Add(500*time.Millisecond)
	for _, key := range sets {
		if opts == nil {
			server.Do("pexpireat", key, deadline.UnixMilli())
		} else {
			mustMark(b, r, key, deadline)
		}
	}
	time.Sleep(time.Until(deadline) - 10*time.Millisecond)

	probe, done, result := server.Client(), make(chan struct{}), make(chan time.Duration, 1)
	require.NoError(b, probe.Ping(ctx).Err())
	go func() {
		var worst time.Duration
		for {
			began := time.Now()
			if err := probe.Ping(ctx).Err(); err != nil {
				b.Error(err)
			}
			worst = max(worst, time.Since(began))
			select {
			case <-done:
				result <- worst
				return
			case <-time.After(time.Millisecond):
			}
		}
	}()
	for ; ; time.Sleep(10 * time.Millisecond) {
		if opts != nil {
			sweep(b, r)
		}
		unfreed := server.Admin.InfoMap(ctx, "memory").Item("Memory", "lazyfree_pending_objects")
		if unfreed == "0" && server.Admin.DBSize(ctx).Val() == 0 {
			break
		}
	}
	close(done)
	return <-result, time.Since(deadline)
}
