package service

import (
	"context"
	"log/slog"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/outage"
	"github.com/quota/quota/internal/concurrent/pace"
)

const (
	checkEvery   = 2 * time.Second
	checkTimeout = 2 * time.Second
	// spreadProbes is so many that they are all but sure to reach each of 20 shards.
	spreadProbes = 256
)

// health knows whether a store answers. Of a Switch it asks only the leader, as callers
// never wait for the follower.
type health struct {
	store  quota.Store
	probes []quota.Key // which no store has
	logger *slog.Logger
	outage outage.State
}

func newHealth(store quota.Store, opts Options) *health {
	day := quota.DayOf(time.Unix(0, 0).UTC())
	probes := []quota.Key{{User: "probe", Day: day}}
	for opts.EveryShard && len(probes) < spreadProbes {
		probes = append(probes, quota.Key{User: "probe" + strconv.Itoa(len(probes)), Day: day})
	}
	return &health{store: store, probes: probes, logger: opts.Logger}
}

// watch has an outage logged and measured even if nobody asks for /readyz.
func (h *health) watch(ctx context.Context) {
	for pace.Sleep(ctx, checkEvery) {
		_ = h.check(ctx) // it has logged the error
	}
}

// check asks the store now, and logs the start and the end of an outage.
func (h *health) check(ctx context.Context) error {
	brief, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	_, err := h.store.Lookup(brief, h.probes)
	switch {
	case ctx.Err() != nil:
		return ctx.Err() // which says nothing of the store
	case err == nil:
		if ended := h.outage.End(); ended != nil {
			h.logger.Info("quota: the store answers again", "after", time.Since(ended.Since).Round(time.Second))
		}
	case h.outage.Fail(err, time.Now()):
		h.logger.Warn("quota: the store does not answer, so this process is not ready", "error", err)
	}
	return err
}

func (h *health) gauge() prometheus.Collector {
	opts := prometheus.GaugeOpts{Name: "quota_store_up", Help: "1 if the store answered its latest check, and otherwise 0."}
	return prometheus.NewGaugeFunc(opts, func() float64 {
		if h.outage.Err() != nil {
			return 0
		}
		return 1
	})
}
