package doctor

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redispipe"
)

// RedisOptions say how to examine Redis. The zero value works.
type RedisOptions struct {
	// Scripts says that the store writes with Lua. Without it no EVAL is sent.
	Scripts bool
	// Fix gives counters their missing expiry. Nothing else is ever written.
	Fix bool
	// Now is the clock and zone of the histogram. Default the time in UTC.
	Now func() time.Time
	// Progress is told how many keys have been read so far.
	Progress func(keys int)
}

// An exam is the visit to one primary.
type exam struct {
	notes
	opts     RedisOptions
	store    *quota.RedisStore
	rdb      redis.UniversalClient
	server   *redis.Client
	timeline *timeline
	read     func(keys int)
}

// Redis examines every primary of rdb, on which store keeps its counters. A
// primary of a cluster that fails is a finding, not an error.
func Redis(ctx context.Context, rdb redis.UniversalClient, store *quota.RedisStore, opts RedisOptions) (Report, error) {
	primaries, err := redispipe.Primaries(ctx, rdb)
	if err != nil {
		return Report{}, fmt.Errorf("list the primaries: %w", err)
	}
	if opts.Now == nil {
		opts.Now = func() time.Time { return time.Now().UTC() }
	}
	var (
		report    Report
		timelines []*timeline
		total     int
	)
	read := func(keys int) {
		if total += keys; opts.Progress != nil {
			opts.Progress(total)
		}
	}
	_, clustered := rdb.(*redis.ClusterClient)
	for _, server := range primaries {
		e := &exam{opts: opts, store: store, rdb: rdb, server: server, timeline: newTimeline(opts.Now()), read: read}
		if clustered {
			e.node = server.Options().Addr
		}
		if err := e.run(ctx); err != nil {
			if !clustered || ctx.Err() != nil {
				return Report{}, cmp.Or(ctx.Err(), err)
			}
			e.note(Problem, "connection", "the primary stopped answering: "+err.Error(),
				"Bring it back or fail it over, and run the doctor again.")
		}
		report.Findings = append(report.Findings, e.findings...)
		timelines = append(timelines, e.timeline)
	}
	report.Expiries = histogram(timelines)
	return report, nil
}

func (e *exam) run(ctx context.Context) error {
	s, err := readSettings(ctx, e.server)
	if err != nil {
		return err
	}
	if err := e.checkWriteMode(ctx); err != nil {
		return err
	}
	e.checkEviction(s)
	e.checkPersistence(s)
	e.checkReplicas(s)
	return e.checkKeys(ctx, s)
}
