package main

import (
	"cmp"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/quota/quota/ingest"
)

var (
	eventsMetric     = prometheus.NewDesc("quota_ingest_events_total", "Events that were counted.", nil, nil)
	duplicatesMetric = prometheus.NewDesc("quota_ingest_duplicates_total", "Events that had been counted before.", nil, nil)
	rejectedMetric   = prometheus.NewDesc("quota_ingest_rejected_total", "Bad rows, and events that the store refused.", nil, nil)
	unknownMetric    = prometheus.NewDesc("quota_ingest_unknown_total", "Events that may or may not have counted.", nil, nil)
	skippedMetric    = prometheus.NewDesc("quota_ingest_skipped_total", "Rows and messages that need no counting.", []string{"reason"}, nil)
	lostMetric       = prometheus.NewDesc("quota_ingest_lost_total", "Messages that Kafka removed before they were read, or whose counts the store lost for good.", nil, nil)
	lagMetric        = prometheus.NewDesc("quota_ingest_kafka_lag", "Offsets of a partition that this process has yet to deal with.", []string{"partition"}, nil)
	partitionsMetric = prometheus.NewDesc("quota_ingest_kafka_partitions", "Partitions that are assigned to this process, and whose broker answers.", nil, nil)
	delayMetric      = prometheus.NewDesc("quota_ingest_delay_seconds", "How long ago the source was at the time that this process has counted up to.", nil, nil)
)

// ingestMetrics collects from a running ingest.
type ingestMetrics struct {
	in          *ingest.Ingester
	now         func() time.Time
	lag         atomic.Pointer[map[int32]int64]
	countedUpTo atomic.Pointer[time.Time]
}

func (j *ingestJob) newMetrics(in *ingest.Ingester) *ingestMetrics {
	m := &ingestMetrics{in: in, now: j.now}
	if j.topic != nil {
		m.lag.Store(&map[int32]int64{}) // A consumer that never gets a partition must show that.
		j.topic.opts.OnLag = func(lag map[int32]int64) { m.lag.Store(&lag) }
		j.topic.opts.OnCounted = func(upTo time.Time) { m.countedUpTo.Store(&upTo) }
	}
	return m
}

// Describe names no metric, as those with labels come and go.
func (*ingestMetrics) Describe(chan<- *prometheus.Desc) {}

func (m *ingestMetrics) Collect(metrics chan<- prometheus.Metric) {
	count := func(desc *prometheus.Desc, n int64, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(n), labels...)
	}
	s := m.in.Counts()
	count(eventsMetric, s.Events)
	count(duplicatesMetric, s.Duplicates)
	count(rejectedMetric, s.Rejected)
	count(unknownMetric, s.Unknown)
	count(lostMetric, cmp.Or(s.Lost, &ingest.Loss{}).Messages)
	for reason, n := range s.Skipped {
		count(skippedMetric, n, string(reason))
	}
	if upTo := m.countedUpTo.Load(); upTo != nil && !upTo.IsZero() {
		metrics <- prometheus.MustNewConstMetric(delayMetric, prometheus.GaugeValue, max(m.now().Sub(*upTo), 0).Seconds())
	}
	if lag := m.lag.Load(); lag != nil {
		metrics <- prometheus.MustNewConstMetric(partitionsMetric, prometheus.GaugeValue, float64(len(*lag)))
		for partition, n := range *lag {
			metrics <- prometheus.MustNewConstMetric(lagMetric, prometheus.GaugeValue, float64(n), strconv.Itoa(int(partition)))
		}
	}
}
