package main

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/cli/service"
)

// monitoring is what an ingest shows its operator while it runs.
type monitoring struct {
	listening      listenFlags
	metricsAddress string
	adminToken     string

	metrics service.Metrics
	running *service.Service // nil unless the run is a service
}

func (j *ingestJob) checkMonitoring(cmd *cobra.Command) (err error) {
	if cmd.Flag("metrics").Changed {
		if _, err := checkAddress("--metrics", j.metricsAddress); err != nil {
			return err
		}
	}
	listens := cmd.Flag("listen").Changed
	if listens {
		if _, err := j.listening.check(cmd); err != nil {
			return err
		}
	} else if cmd.Flag("tls-cert").Changed || cmd.Flag("tls-key").Changed {
		return usagef("--tls-cert and --tls-key need --listen")
	}
	j.adminToken, err = j.checkSwitch(cmd, listens)
	return err
}

// prepareService makes a service of a consumer, and of any run that is watched.
func (j *ingestJob) prepareService() (err error) {
	if j.topic != nil && !j.opts.DryRun || j.listening.address != "" || j.metricsAddress != "" {
		j.metrics, err = j.becomeService()
	}
	return err
}

// serve looks after the store, and answers on the ports until the command ends.
func (j *ingestJob) serve(store quota.Store, in *ingest.Ingester) (err error) {
	if !j.isService {
		return nil
	}
	j.metrics.Registry.MustRegister(j.newMetrics(in))
	j.running, err = j.startService(store, service.Options{
		Metrics: j.metrics, AdminToken: j.adminToken, EveryShard: true,
		AmendStatus: func(status *quota.SwitchStatus) { j.addDoubts(status, in) },
	})
	if err != nil {
		return err
	}
	// Counting matters more than being watched, so it goes on.
	failed := func(err error) { j.log.Error("quota: the port is no longer served", "error", err) }
	if j.metricsAddress != "" {
		url, err := j.listen(listenFlags{address: j.metricsAddress}, j.running.MetricsAlone(), failed)
		if err != nil {
			return fmt.Errorf("--metrics: %w", err)
		}
		j.log.Info("quota: serving metrics", "url", url+"metrics")
	}
	if j.listening.address != "" {
		url, err := j.listen(j.listening, j.running.Routes(http.HandlerFunc(explainNoSwitch)), failed)
		if err != nil {
			return fmt.Errorf("--listen: %w", err)
		}
		j.log.Info("quota: listening", "url", url)
	}
	return nil
}

func explainNoSwitch(w http.ResponseWriter, r *http.Request) {
	if strings.HasPrefix(r.URL.Path, "/quota/") {
		http.Error(w, "this process has no modes, as it was started without --mirror", http.StatusNotFound)
		return
	}
	http.NotFound(w, r)
}

// addDoubts gives the operator one place to look for the days to reconcile. A Switch knows
// only of the counters that its own repairs left in doubt.
func (j *ingestJob) addDoubts(status *quota.SwitchStatus, in *ingest.Ingester) {
	add := func(d doubt) {
		if d.events == 0 {
			return
		}
		all := doubt{status.Unsure, status.UnsureFrom, status.UnsureTo}.plus(d)
		status.Unsure, status.UnsureFrom, status.UnsureTo = all.events, all.from, all.to
		status.UnsureTotals = status.UnsureTotals || j.settings.Totals
	}
	add(*cmp.Or(j.rejects.unknown.Load(), &doubt{}))
	if lost := in.Counts().Lost; lost != nil {
		oldest := in.Client().Today().AddDays(-int(in.Client().Store().TTL().Hours()/24) - 1)
		add(doubt{max(lost.Messages, 1), cmp.Or(lost.From, oldest), lost.To})
	}
}

// A doubt is some events that may not have counted, and the span of their days.
type doubt struct {
	events   int64
	from, to quota.Day
}

func (d doubt) plus(more doubt) doubt {
	d.events += more.events
	if d.from.IsZero() || more.from.Before(d.from) {
		d.from = more.from
	}
	if more.to.After(d.to) {
		d.to = more.to
	}
	return d
}

// finishCatchingUp takes over from the service's sync, which would end with the command.
func (j *ingestJob) finishCatchingUp(ctx context.Context, store quota.Store) {
	if j.running != nil {
		j.running.Stop()
	}
	j.catchUpNow(ctx, store)
}
