package quotaadmin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
)

var resolutions = map[string]quota.Resolution{"": quota.Refuse, "adopt": quota.Adopt, "add": quota.AddOnTop, "overwrite": quota.Overwrite}

// A syncRun is one sync in the background.
type syncRun struct {
	automatic bool
	stop      context.CancelFunc

	done chan struct{}
	// These are set before done is closed.
	stopped bool
	err     error
}

// state returns the fields sync_state and sync_error. A nil run is none.
func (run *syncRun) state() (state, failure string) {
	switch {
	case run == nil:
		return "none", ""
	case run.isRunning():
		return "running", ""
	case run.err == nil:
		return "done", ""
	case run.stopped:
		return "stopped", ""
	case errors.Is(run.err, quota.ErrUnknownCounts):
		return "failed", run.err.Error() + " (send existing=adopt, existing=add or existing=overwrite)"
	}
	return "failed", run.err.Error()
}

func (run *syncRun) isRunning() bool {
	if run == nil {
		return false
	}
	select {
	case <-run.done:
		return false
	default:
		return true
	}
}

// end stops the run, and waits for that until ctx ends.
func (run *syncRun) end(ctx context.Context) {
	run.stop()
	select {
	case <-run.done:
	case <-ctx.Done():
	}
}

func (c *Controls) latestSync() *syncRun {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sync
}

// launchSync needs c.mu.
func (c *Controls) launchSync(ctx context.Context, resolution quota.Resolution, automatic bool) *syncRun {
	ctx, stop := context.WithCancel(ctx)
	run := &syncRun{automatic: automatic, stop: stop, done: make(chan struct{})}
	c.sync = run
	c.leftToOperator = false
	go func() {
		defer stop()
		_, run.err = c.sw.SyncWith(ctx, resolution)
		run.stopped = ctx.Err() != nil
		if run.err != nil && run.stopped || errors.Is(run.err, quota.ErrUnknownCounts) {
			c.leaveToOperator(true)
		}
		close(run.done)
	}()
	return run
}

func (c *Controls) leaveToOperator(leave bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.leftToOperator = leave
}

// startSync takes the place of an automatic sync, as the operator may know more.
func (c *Controls) startSync(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	resolution, known := resolutions[r.FormValue("existing")]
	if !known {
		fail(w, http.StatusBadRequest, errors.New("existing must be adopt, add or overwrite"))
		return
	}
	if run := c.latestSync(); run.isRunning() && run.automatic {
		run.end(r.Context())
	}
	if err := c.launchAskedSync(resolution); err != nil {
		fail(w, http.StatusConflict, err)
		return
	}
	c.answer(w, http.StatusAccepted)
}

func (c *Controls) launchAskedSync(resolution quota.Resolution) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sync.isRunning() {
		return errors.New("a sync is running already")
	}
	if len(c.sw.Stores()) < 2 {
		return fmt.Errorf("no store follows in the mode %s, so there is none to sync", c.sw.Mode())
	}
	c.launchSync(context.Background(), resolution, false)
	return nil
}

func (c *Controls) stopSync(w http.ResponseWriter, r *http.Request) {
	if run := c.latestSync(); run != nil {
		run.end(r.Context())
	}
	c.answer(w, http.StatusOK)
}

// CatchUp syncs the follower whenever [quota.SwitchStatus.Unsynced] is set, as it is
// after a restart, until ctx ends. It tries again after a failure.
//
// It decides nothing that is the operator's. It does not sync from a leader that is
// stale, which could copy a loss. After a sync that was stopped, or that met counts of
// unknown origin, it waits for the operator's next sync or change of mode.
func (c *Controls) CatchUp(ctx context.Context, logger *slog.Logger) {
	backoff := pace.Backoff{First: time.Second, Longest: time.Minute}
	for backoff.Wait(ctx) {
		run := c.launchDueSync(ctx)
		if run == nil {
			backoff.Reset()
			continue
		}
		logger.Info("quota: the following store may lack writes, so a sync has started")
		<-run.done
		switch state, failure := run.state(); state {
		case "done":
			report := c.sw.Status().Sync
			logger.Info("quota: the following store has caught up", "counters", report.Counters, "copied", report.Copied)
		case "failed":
			logger.Warn("quota: the following store has not caught up", "error", failure)
		}
	}
}

// launchDueSync returns nil if no sync is due.
func (c *Controls) launchDueSync(ctx context.Context) *syncRun {
	status := c.sw.Status()
	if !status.Unsynced || status.Stale != "" || status.FollowerError != "" {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.leftToOperator || c.sync.isRunning() {
		return nil
	}
	return c.launchSync(ctx, quota.Refuse, true)
}
