// Package quotaprom turns what a [quota.Observer] sees into Prometheus metrics.
// No metric has a label for the user, or for a limit's maximum.
package quotaprom

import (
	"fmt"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/quota/quota"
)

// New registers the metrics with reg and returns the Observer that feeds them.
// Give it to the client, the Redis store and the switch. To tell several
// clients apart, wrap reg with [prometheus.WrapRegistererWith].
func New(reg prometheus.Registerer) (quota.Observer, error) {
	if reg == nil {
		return quota.Observer{}, fmt.Errorf("%w: the registerer is nil", quota.ErrInvalid)
	}
	calls := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "quota_operations_total",
		Help: "Finished calls, by operation and outcome.",
	}, []string{"op", "outcome"})
	latency := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "quota_operation_duration_seconds",
		Help: "How long calls took, whatever their outcome.",
		// From an in-process store to a Redis failover.
		Buckets: []float64{.00001, .00005, .0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, 1, 5, 20},
	}, []string{"op"})
	refusals := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "quota_refusals_total",
		Help: "Reservations that did not fit, by the unit of the limit. Shadow ones were granted all the same.",
	}, []string{"unit", "shadow"})
	batches := prometheus.NewHistogram(prometheus.HistogramOpts{
		Name:    "quota_batch_size",
		Help:    "Requests in each pipeline sent to Redis.",
		Buckets: prometheus.ExponentialBuckets(1, 2, 11),
	})
	// A gauge would keep the last batch's reading for as long as all is quiet.
	queue := prometheus.NewHistogram(prometheus.HistogramOpts{
		Name:    "quota_queue_depth",
		Help:    "Requests still waiting when a pipeline was sent to Redis.",
		Buckets: append([]float64{0}, prometheus.ExponentialBuckets(1, 4, 9)...),
	})
	mirror := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "quota_mirror_events_total",
		Help: "Writes mirrored or missed, counters mended and reads compared by a switch.",
	}, []string{"event"})

	if err := reg.Register(group{calls, latency, refusals, batches, queue, mirror}); err != nil {
		return quota.Observer{}, fmt.Errorf("register the quota metrics: %w", err)
	}
	// increase() misses the first step of a series, and these are rare ones
	// that alerts watch.
	for _, op := range []string{"add", "apply", "commit"} {
		calls.WithLabelValues(op, "unknown")
		calls.WithLabelValues(op, "unavailable")
	}
	mirror.WithLabelValues("missed")
	mirror.WithLabelValues("mismatch")

	return quota.Observer{
		Call: func(op, outcome string, took time.Duration) {
			calls.WithLabelValues(op, outcome).Inc()
			latency.WithLabelValues(op).Observe(took.Seconds())
		},
		Refusal: func(err *quota.LimitError, shadow bool) {
			refusals.WithLabelValues(string(err.Limit.Unit), strconv.FormatBool(shadow)).Inc()
		},
		Batch: func(size, queued int) {
			batches.Observe(float64(size))
			queue.Observe(float64(queued))
		},
		Mirror: func(event string, n int) { mirror.WithLabelValues(event).Add(float64(n)) },
	}, nil
}

// A group registers its collectors all together or not at all.
type group []prometheus.Collector

func (g group) Describe(ch chan<- *prometheus.Desc) {
	for _, c := range g {
		c.Describe(ch)
	}
}

func (g group) Collect(ch chan<- prometheus.Metric) {
	for _, c := range g {
		c.Collect(ch)
	}
}
