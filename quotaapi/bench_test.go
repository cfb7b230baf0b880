package quotaapi_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/quotaapi"
	"github.com/quota/quota/quotaprom"
)

const (
	benchUsers = 10_000
	batchSize  = 500
)

// onEachStore gives bench a client and its server, with the metrics of quota serve.
func onEachStore(b *testing.B, bench func(b *testing.B, client *quota.Client, url string)) {
	onRedis := func(opts quota.RedisOptions) func(testing.TB) quota.Store {
		return func(tb testing.TB) quota.Store { return quotatest.RedisStore(tb, redistest.Start(tb).Client(), opts) }
	}
	for _, store := range []struct {
		name string
		open func(testing.TB) quota.Store
	}{
		{"memory", memory},
		{"leveldb", func(tb testing.TB) quota.Store {
			store, err := leveldbstore.Open(tb.TempDir(), nil)
			require.NoError(tb, err)
			return store
		}},
		{"redis", onRedis(quota.RedisOptions{})},
		{"scripts", onRedis(quota.RedisOptions{Scripts: true})},
	} {
		b.Run(store.name, func(b *testing.B) {
			registry := prometheus.NewRegistry()
			observer, err := quotaprom.New(registry)
			require.NoError(b, err)
			observe, err := quotaprom.NewAPI(registry)
			require.NoError(b, err)
			client, err := quota.New(store.open(b), &quota.Options{Limits: quotatest.Limits(quota.MaxBytes(1 << 50)), Observer: observer})
			require.NoError(b, err)
			defer client.Close()
			handler, err := quotaapi.New(client, quotaapi.Token(token), &quotaapi.Options{Observe: observe})
			require.NoError(b, err)
			server := httptest.NewServer(handler)
			defer server.Close()
			defer benchClient.CloseIdleConnections()
			bench(b, client, server.URL)
		})
	}
}

var benchClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}

// request fails unless the answer is a 200 that ends with suffix.
func request(method, url string, body []byte, suffix string) error {
	r, err := http.NewRequest(method, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	r.Header.Set("Authorization", "Bearer "+token)
	resp, err := benchClient.Do(r)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	answer := make([]byte, resp.ContentLength)
	if _, err := io.ReadFull(resp.Body, answer); err != nil || resp.StatusCode != http.StatusOK || !bytes.HasSuffix(answer, []byte(suffix)) {
		return fmt.Errorf("%s %.200s: %w", resp.Status, answer, err)
	}
	return nil
}

// rateOf has some callers make n calls in all, and returns the calls a second.
func rateOf(b *testing.B, callers, n int, call func(i int) error) float64 {
	var (
		group errgroup.Group
		next  atomic.Int64
	)
	began := time.Now()
	for range callers {
		group.Go(func() error {
			for i := int(next.Add(1)); i <= n; i = int(next.Add(1)) {
				if err := call(i - 1); err != nil {
					return err
				}
			}
			return nil
		})
	}
	require.NoError(b, group.Wait())
	return float64(n) / time.Since(began).Seconds()
}

// compare runs the two in turn, once in each round, and reports the medians.
func compare(b *testing.B, unit string, ours, baseline func() float64) {
	var rates, ratios []float64
	for b.Loop() {
		base, rate := baseline(), ours()
		rates = append(rates, rate)
		ratios = append(ratios, rate/base)
	}
	slices.Sort(rates)
	slices.Sort(ratios)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(rates[len(rates)/2], unit)
	b.ReportMetric(ratios[len(ratios)/2], "ratio")
}

// BenchmarkUploads compares reserve and commit with the same two requests to an empty handler.
func BenchmarkUploads(b *testing.B) {
	onEachStore(b, func(b *testing.B, _ *quota.Client, url string) {
		empty := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
		defer empty.Close()
		var ids atomic.Int64
		uploadsTo := func(url string) func() float64 {
			return func() float64 {
				return rateOf(b, 64, benchUsers, func(user int) error {
					upload := url + "/v1/users/" + strconv.Itoa(user) + "/uploads/" + strconv.FormatInt(ids.Add(1), 10)
					if err := request(http.MethodPut, upload, []byte(oneFile), ""); err != nil {
						return err
					}
					return request(http.MethodPost, upload+"/commit", []byte(oneFile), "")
				})
			}
		}
		compare(b, "uploads/s", uploadsTo(url), uploadsTo(empty.URL))
	})
}

// BenchmarkEvents compares batches of events with ids to Client.Apply. Both have their
// input ready before the clock starts.
func BenchmarkEvents(b *testing.B) {
	const batches, callers = 100, 4
	onEachStore(b, func(b *testing.B, client *quota.Client, url string) {
		sent := 0
		prepare := func() (events [batches][]quota.Event, bodies [batches][]byte) {
			for i := range batches {
				var texts []string
				for range batchSize {
					sent++
					e := quota.Event{User: strconv.Itoa(sent % benchUsers), ID: "event-" + strconv.Itoa(sent), Delta: quotatest.Upload}
					events[i] = append(events[i], e)
					texts = append(texts, fmt.Sprintf(`{"user":%q,"id":%q,"files":1,"bytes":1000}`, e.User, e.ID))
				}
				bodies[i] = []byte(`{"events":[` + strings.Join(texts, ",") + `]}`)
			}
			return events, bodies
		}
		compare(b, "events/s", func() float64 {
			_, bodies := prepare()
			return batchSize * rateOf(b, callers, batches, func(i int) error {
				return request(http.MethodPost, url+"/v1/events", bodies[i], `"failed":0}`)
			})
		}, func() float64 {
			events, _ := prepare()
			return batchSize * rateOf(b, callers, batches, func(i int) error {
				_, err := client.Apply(context.Background(), events[i])
				return err
			})
		})
	})
}
