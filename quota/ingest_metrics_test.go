package main

import (
	"context"
	"io"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// ingesting runs quota ingest until the test ends, and returns the URL of its metrics.
func (c *cli) ingesting(args ...string) string {
	ctx, interrupt := context.WithCancel(c.t.Context())
	logged, urls, done := regexp.MustCompile(`url=(\S+/metrics)`), make(chan string, 1), make(chan struct{})
	stderr := writerFunc(func(line []byte) (int, error) {
		if m := logged.FindSubmatch(line); m != nil {
			urls <- string(m[1])
		}
		return len(line), nil
	})
	a := newApp(system{stdin: c.stdin, stdout: io.Discard, stderr: stderr, getenv: func(name string) string { return c.env[name] }, now: c.clock.Now})
	go func() {
		defer close(done)
		defer close(urls)
		a.run(ctx, append([]string{"ingest", "--metrics", "127.0.0.1:0", "--rejects", filepath.Join(c.dir, "rejects")}, args...))
	}()
	c.t.Cleanup(func() {
		interrupt()
		<-done
	})
	url := <-urls
	require.NotEmpty(c.t, url)
	return url
}

func TestIngestMetricsOfAStream(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	c.env["QUOTA_STORE"] = "redis://" + server.Addr
	server.Do("set", "{u}:e:doubted", "?", "ex", 3600)
	rows, input := io.Pipe()
	defer input.Close()
	c.stdin = rows
	url := c.ingesting("--skip-bad", "-")
	assert.Contains(t, fetch(t, url, nil), "quota_ingest_unknown_total 0\n", "increase() needs a first sample")

	for _, row := range []string{`"a","bytes":1`, `"b","bytes":1`, `"a","bytes":1`, `"c","bytes":"lots"`, `"doubted","bytes":1`} {
		_, err := io.WriteString(input, `{"user":"u","day":"2026-03-01","id":`+row+"}\n")
		require.NoError(t, err)
	}
	for _, line := range []string{"events_total 2", "duplicates_total 1", "rejected_total 1", "unknown_total 1"} {
		awaitText(t, url, "quota_ingest_"+line+"\n")
	}
}

func TestKafkaLagGrowsWhileTheStoreIsDown(t *testing.T) {
	c := newCLI(t)
	proxy, k := redistest.StartProxy(redistest.Start(t)), newSecureKafka(c, "plain")
	c.env["QUOTA_STORE"] = "redis://" + proxy.Addr
	url := c.ingesting("--table", "media.files", k.url("ann:s3cret", "sasl=plain"))
	awaitText(t, url, `quota_ingest_kafka_lag{partition="0"} 0`)

	proxy.SetDown(true)
	k.produce(c, strings.Repeat(`{"user":"u","day":"2026-03-01","bytes":1}`+"\n", 3))
	awaitText(t, url, `quota_ingest_kafka_lag{partition="0"} 3`)
	proxy.SetDown(false)
	awaitText(t, url, `quota_ingest_kafka_lag{partition="0"} 0`)
	assert.Contains(t, fetch(t, url, nil), `quota_ingest_skipped_total{reason="other_table"} 1`)
}

func TestIngestCountsNothingIfItCannotServeMetrics(t *testing.T) {
	c, taken := newCLI(t), servertest.Listen(t)
	defer taken.Close()
	file := c.file("uploads.csv", "user,day,bytes\nu,2026-03-01,1\n")
	c.exits(exitUsage, "ingest", file, "--metrics", "9090")
	c.exits(exitUsage, "ingest", file, "--metrics=")
	assert.Contains(t, c.exits(exitFailed, "ingest", file, "--metrics", taken.Addr().String()).stderr, "--metrics")
	assert.Equal(t, "user,day,files,bytes\n", c.ok("export"))
}
