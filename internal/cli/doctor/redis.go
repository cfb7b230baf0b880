package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/keyscan"
)

// RedisOptions say how to examine Redis. The zero value works.
type RedisOptions struct {
	// Totals says that the store keeps running totals.
	Totals bool
	// Scripts says that the store writes with Lua. Without it no EVAL is sent.
	Scripts bool
	// WaitReplicas is how many replicas the store's writes wait for.
	WaitReplicas int
	// Fix gives counters their missing expiry. Nothing else is ever changed.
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
	server   redis.UniversalClient
	timeline *timeline
	read     func(keys int)
}

// Redis examines every primary of rdb, on which store keeps its counters. A
// primary of a cluster that fails is a finding, not an error.
func Redis(ctx context.Context, rdb redis.UniversalClient, store *quota.RedisStore, opts RedisOptions) (Report, error) {
	layout, err := keyscan.ReadLayout(ctx, rdb)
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
	for _, primary := range layout.Primaries {
		e := &exam{opts: opts, store: store, rdb: rdb, server: primary.Client, timeline: newTimeline(opts.Now()), read: read}
		if clustered {
			e.node = primary.Addr
		}
		if err = primary.Err; err == nil {
			err = e.run(ctx)
		}
		if err != nil {
			if !clustered || ctx.Err() != nil {
				return Report{}, cmp.Or(ctx.Err(), err)
			}
			e.note(Problem, "connection", "the primary does not answer: "+err.Error(),
				"Bring it back or fail it over, and run the doctor again.")
		}
		report.Findings = append(report.Findings, e.findings...)
		timelines = append(timelines, e.timeline)
	}
	report.Findings = append(checkLayout(ctx, layout), report.Findings...)
	report.Expiries = histogram(timelines)
	return report, ctx.Err()
}

// checkLayout says if keys can have escaped the scans of the primaries.
func checkLayout(ctx context.Context, layout *keyscan.Layout) []Finding {
	var n notes
	err := layout.Uncovered()
	if layout.Err() == nil {
		err = layout.Verify(ctx)
	}
	switch {
	case errors.Is(err, keyscan.ErrOneNode):
		n.note(Problem, "cluster", "this server is one node of a cluster, so the other nodes' users can be neither counted nor read",
			"Start the store's URL with redis-cluster://.")
	case err != nil:
		n.note(Problem, "cluster", "not every key was checked: "+err.Error(),
			"Look at CLUSTER NODES, and run the doctor again when every primary is up and no slot is moving.")
	}
	return n.findings
}

func (e *exam) run(ctx context.Context) error {
	s, err := readSettings(ctx, e.server)
	if err != nil {
		return err
	}
	e.checkEviction(s)
	e.checkPersistence(s)
	e.checkReplicas(s)
	if err := e.checkWrites(ctx); err != nil {
		return err
	}
	return e.checkKeys(ctx, s)
}
