package quotahttp_test

import (
	"context"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/quotahttp"
)

func (s *service) awaitCount(files int64) {
	servertest.Await(s, "a late count", func() error {
		if used, err := s.quota.Get(s.Context(), "ada", s.quota.Today()); err != nil || used.Files != files {
			return fmt.Errorf("the count is %v: %w", used, err)
		}
		return nil
	})
}

func TestFailClosed(t *testing.T) {
	s := serve(t, setup{handler: func(http.ResponseWriter, *http.Request) { t.Error("the handler ran") }})
	s.store.down.Store(true)
	got := s.post(sized(10))
	assert.Equal(t, http.StatusServiceUnavailable, got.status)
	assert.NotEmpty(t, got.header.Get("Retry-After"))
	assert.NotContains(t, got.body, "redis.internal")
	s.settled(0, 0)
}

func TestFailOpenCountsWhenTheStoreReturns(t *testing.T) {
	s := serve(t, setup{policy: quotahttp.FailOpen, limits: []quota.Limit{quota.MaxBytes(5)}})
	s.store.down.Store(true)
	assert.Equal(t, http.StatusCreated, s.post(chunked(10)).status)
	s.store.down.Store(false)
	s.awaitCount(1)
	s.settled(1, 10)
}

func TestFailOpenIsOnlyForOutages(t *testing.T) {
	s := serve(t, setup{policy: quotahttp.FailOpen, client: quota.Options{
		Limits: func(context.Context, string) ([]quota.Limit, error) { return nil, assert.AnError },
	}})
	assert.Equal(t, http.StatusInternalServerError, s.post(sized(10)).status)
}

func TestOutageDuringAnUpload(t *testing.T) {
	for policy, want := range map[quotahttp.Policy]int{
		quotahttp.FailClosed: http.StatusServiceUnavailable, quotahttp.FailOpen: http.StatusCreated,
	} {
		s := serve(t, setup{policy: policy})
		body, done := s.stream()
		s.awaitHeld(0)
		s.store.down.Store(true)
		fmt.Fprint(body, "cat")
		body.Close()
		assert.Equal(t, want, (<-done).status)
		s.store.down.Store(false)
		if s.limiter.Close(); policy == quotahttp.FailOpen {
			s.settled(1, 3)
		} else {
			s.settled(0, 0)
		}
	}
}

func TestCommitWhoseAnswerIsLostCountsOnce(t *testing.T) {
	s := serve(t, setup{})
	s.store.loseAnswer.Store(true)
	assert.Equal(t, http.StatusCreated, s.post(sized(10)).status)
	s.limiter.Close()
	assert.Empty(t, s.uncounted)
	s.settled(1, 10)
}

func TestCountThatNeverArrivesIsHandedOver(t *testing.T) {
	for name, retryFor := range map[string]time.Duration{"patience ends": time.Millisecond, "closed": time.Hour} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, setup{policy: quotahttp.FailOpen, opts: quotahttp.Options{RetryFor: retryFor}})
			s.store.down.Store(true)
			require.Equal(t, http.StatusCreated, s.post(sized(10)).status)
			if retryFor == time.Hour {
				s.limiter.Close()
			}
			lost := <-s.uncounted
			assert.ErrorIs(t, lost.err, quota.ErrUnavailable)

			s.store.down.Store(false)
			for range 2 {
				_, err := s.quota.Apply(t.Context(), []quota.Event{lost.event})
				require.NoError(t, err)
			}
			s.settled(1, 10)
		})
	}
}
