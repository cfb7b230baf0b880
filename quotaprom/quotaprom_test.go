package quotaprom_test

import (
	"context"
	"fmt"
	"log"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotaprom"
)

func Example() {
	registry := prometheus.NewRegistry() // or prometheus.DefaultRegisterer
	observer, err := quotaprom.New(registry)
	if err != nil {
		log.Fatal(err)
	}
	store, err := memstore.New(nil)
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(store, &quota.Options{Observer: observer})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	_, err = client.Add(context.Background(), "42", quota.Usage{Files: 1, Bytes: 2048})
	fmt.Println(series(registry)["quota_operations_total op=add outcome=ok"], err)
	// Output: 1 <nil>
}

// series returns the value of each counter and gauge, and the sum of each histogram.
func series(registry *prometheus.Registry) map[string]float64 {
	families, err := registry.Gather()
	if err != nil {
		panic(err)
	}
	values := map[string]float64{}
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			name := []string{family.GetName()}
			for _, label := range metric.GetLabel() {
				name = append(name, label.GetName()+"="+label.GetValue())
			}
			values[strings.Join(name, " ")] = metric.GetCounter().GetValue() + metric.GetGauge().GetValue() + metric.GetHistogram().GetSampleSum()
		}
	}
	return values
}

func TestSeriesDoNotGrowWithUsers(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	observer, err := quotaprom.New(registry)
	require.NoError(t, err)
	store, err := memstore.New(nil)
	require.NoError(t, err)
	client, err := quota.New(store, &quota.Options{
		Observer: observer,
		Limits: func(_ context.Context, user string) ([]quota.Limit, error) {
			return []quota.Limit{quota.MaxBytes(int64(len(user)))}, nil
		},
	})
	require.NoError(t, err)
	defer client.Close()
	for n := range 50 {
		_, err := client.Reserve(t.Context(), strings.Repeat("u", n+1), quota.Usage{Bytes: 100})
		require.ErrorIs(t, err, quota.ErrOverLimit)
	}
	observer.Batch(128, 7)
	observer.Mirror("missed", 3)

	got := series(registry)
	const latency = "quota_operation_duration_seconds op=reserve"
	assert.Positive(t, got[latency])
	assert.Equal(t, map[string]float64{
		latency: got[latency],
		"quota_operations_total op=reserve outcome=over_limit": 50,
		"quota_operations_total op=add outcome=unknown":        0,
		"quota_operations_total op=add outcome=unavailable":    0,
		"quota_operations_total op=apply outcome=unknown":      0,
		"quota_operations_total op=apply outcome=unavailable":  0,
		"quota_operations_total op=commit outcome=unknown":     0,
		"quota_operations_total op=commit outcome=unavailable": 0,
		"quota_refusals_total shadow=false unit=bytes":         50,
		"quota_batch_size":                         128,
		"quota_queue_depth":                        7,
		"quota_mirror_events_total event=missed":   3,
		"quota_mirror_events_total event=mismatch": 0,
	}, got)

	problems, err := testutil.GatherAndLint(registry)
	require.NoError(t, err)
	assert.Empty(t, problems)
}

func TestTwoClientsNeedALabel(t *testing.T) {
	registry := prometheus.NewRegistry()
	register := func(name string) error {
		_, err := quotaprom.New(prometheus.WrapRegistererWith(prometheus.Labels{"client": name}, registry))
		return err
	}
	require.NoError(t, register("images"))
	require.NoError(t, register("videos"))
	require.ErrorAs(t, register("videos"), new(prometheus.AlreadyRegisteredError))
	_, err := quotaprom.New(nil)
	require.ErrorIs(t, err, quota.ErrInvalid)
}

func TestTheSeriesOfASwitchAndOfTheAPI(t *testing.T) {
	first, err := memstore.New(nil)
	require.NoError(t, err)
	second, err := memstore.New(nil)
	require.NoError(t, err)
	both, err := quota.NewSwitch(first, second, quota.Both, nil)
	require.NoError(t, err)
	defer both.Close()
	registry := prometheus.NewPedanticRegistry()
	require.NoError(t, registry.Register(quotaprom.SwitchCollector(both)))
	observe, err := quotaprom.NewAPI(registry)
	require.NoError(t, err)

	observe("reserve", 429)
	before := series(registry)
	assert.EqualValues(t, 1, before["quota_api_requests_total route=reserve status=429"])
	assert.EqualValues(t, 1, before["quota_mirror_mode mode=both"])
	assert.EqualValues(t, 1, before["quota_mirror_unsynced"])
	_, err = both.Sync(t.Context())
	require.NoError(t, err)
	require.NoError(t, both.SetMode(quota.BothRedisFirst))
	after := series(registry)
	assert.Zero(t, after["quota_mirror_mode mode=both"]+after["quota_mirror_unsynced"])
	assert.EqualValues(t, 1, after["quota_mirror_mode mode=both-redis-first"])

	problems, err := testutil.GatherAndLint(registry)
	require.NoError(t, err)
	assert.Empty(t, problems)
}
