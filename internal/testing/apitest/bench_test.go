package apitest_test

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/quota/quota/internal/testing/redistest"
)

var residentMemory = regexp.MustCompile(`(?m)^process_resident_memory_bytes (\S+)`)

// BenchmarkMemory reads the server's resident set after some requests, and after ten
// times as many. Each upload has a new user and id. Run it with -benchtime 1x.
func BenchmarkMemory(b *testing.B) {
	const uploads = 20_000
	for b.Loop() {
		server := serve(b, roomy, "--store", "redis://"+redistest.Start(b).Addr)
		mebibytesAfter := func(from, to int) float64 {
			var callers errgroup.Group
			callers.SetLimit(64)
			for i := from; i < to; i++ {
				callers.Go(func() error { return server.uploadAndDelete(i) })
			}
			require.NoError(b, callers.Wait())
			found := residentMemory.FindSubmatch(server.ok(b, http.MethodGet, "/metrics", ""))
			require.NotNil(b, found)
			bytes, err := strconv.ParseFloat(string(found[1]), 64)
			require.NoError(b, err)
			return bytes / (1 << 20)
		}
		b.ReportMetric(mebibytesAfter(0, uploads), "MiB-after-1x")
		b.ReportMetric(mebibytesAfter(uploads, 10*uploads), "MiB-after-10x")
	}
}

func (p *process) uploadAndDelete(i int) error {
	upload := fmt.Sprintf("/v1/users/%d/uploads/%[1]d", i)
	for _, r := range []struct{ method, path, body string }{
		{http.MethodPut, upload, oneFile},
		{http.MethodPost, upload + "/commit", oneFile},
		{http.MethodPost, "/v1/events", fmt.Sprintf(`{"events":[{"user":"%d","id":"delete","files":-1,"bytes":-1000}]}`, i)},
	} {
		if status, answer, err := send(r.method, p.url+r.path, r.body); err != nil || status != http.StatusOK {
			return fmt.Errorf("%s: %d %s: %w", r.path, status, answer, err)
		}
	}
	return nil
}
