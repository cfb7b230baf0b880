package quotaprom

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/quota/quota"
)

var (
	modeMetric     = prometheus.NewDesc("quota_mirror_mode", "1 for the mode that a switch is in, and 0 for the others.", []string{"mode"}, nil)
	backlogMetric  = prometheus.NewDesc("quota_mirror_backlog", "Writes on their way to the follower, and counters and ids that wait to be mended.", nil, nil)
	downMetric     = prometheus.NewDesc("quota_mirror_follower_down", "1 while the follower is taken to be down.", nil, nil)
	unsyncedMetric = prometheus.NewDesc("quota_mirror_unsynced", "1 while the follower may lack more than the backlog.", nil, nil)
	staleMetric    = prometheus.NewDesc("quota_mirror_stale", "1 while the leader may lack writes that the other store has.", nil, nil)
	refusedMetric  = prometheus.NewDesc("quota_mirror_refused_total", "Repairs that left a counter alone, as it has counts of unknown origin.", nil, nil)
	unsureMetric   = prometheus.NewDesc("quota_mirror_unsure_total", "Counters that may be wrong in a way that only a reconciliation can tell.", nil, nil)
)

// SwitchCollector returns the metrics of [quota.Switch.Status], for you to register.
// Collecting them calls neither store.
func SwitchCollector(sw *quota.Switch) prometheus.Collector { return switchCollector{sw} }

type switchCollector struct{ sw *quota.Switch }

func (c switchCollector) Describe(descs chan<- *prometheus.Desc) {
	prometheus.DescribeByCollect(c, descs)
}

func (c switchCollector) Collect(metrics chan<- prometheus.Metric) {
	flag := func(desc *prometheus.Desc, isSet bool, labels ...string) {
		value := 0.0
		if isSet {
			value = 1
		}
		metrics <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	s := c.sw.Status()
	for mode := quota.LevelDBOnly; mode <= quota.RedisOnly; mode++ {
		flag(modeMetric, s.Mode == mode, mode.String())
	}
	flag(downMetric, s.FollowerError != "")
	flag(unsyncedMetric, s.Unsynced || s.Overflowed)
	flag(staleMetric, s.Stale != "")
	metrics <- prometheus.MustNewConstMetric(backlogMetric, prometheus.GaugeValue, float64(s.Queued+s.Unmended))
	metrics <- prometheus.MustNewConstMetric(refusedMetric, prometheus.CounterValue, float64(s.Refused))
	metrics <- prometheus.MustNewConstMetric(unsureMetric, prometheus.CounterValue, float64(s.Unsure))
}
