package quotahttp_test

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotahttp"
)

// The tests with the real frameworks are in examples/frameworks. These are about
// when an upload is settled, which takes a bubble where sleeping takes no time.

// An echoLike writer has the methods by which the middleware knows echo's.
type echoLike struct{ http.ResponseWriter }

func (echoLike) Before(func()) {}
func (echoLike) After(func())  {}

func inBubble(t *testing.T, test func(*service)) {
	synctest.Test(t, func(t *testing.T) {
		s := &service{T: t, clock: clocktest.New()}
		store, err := memstore.New(&memstore.Options{Now: s.clock.Now})
		require.NoError(t, err)
		s.store = &flakyStore{Store: store}
		s.quota, err = quota.New(s.store, &quota.Options{Now: s.clock.Now})
		require.NoError(t, err)
		defer s.quota.Close()
		s.limiter, err = quotahttp.New(s.quota, sender, quotahttp.FailClosed, &quotahttp.Options{Logger: slog.New(slog.NewTextHandler(&s.log, nil))})
		require.NoError(t, err)
		defer s.limiter.Close()
		test(s)
	})
}

// silentUpload runs a handler that writes nothing, and returns its writer.
func (s *service) silentUpload(ctx context.Context, w http.ResponseWriter) (late http.ResponseWriter) {
	s.limiter.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		swallow(r)
		late = w
	})).ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodPost, "/", sized(100)))
	return late
}

func TestSilenceCountsBeforeWrapReturns(t *testing.T) {
	inBubble(t, func(s *service) {
		got := httptest.NewRecorder()
		late := s.silentUpload(s.Context(), got)
		s.settled(1, 100)

		late.WriteHeader(http.StatusUnsupportedMediaType) // by a framework that the middleware does not know
		assert.Equal(s, http.StatusUnsupportedMediaType, got.Code)
		assert.Contains(s, s.log.String(), "counted before its failure was written")
		s.settled(1, 100)
	})
}

func TestSilenceUnderAFrameworkKeepsTheHold(t *testing.T) {
	for name, tc := range map[string]struct {
		then  func(s *service, late http.ResponseWriter, endRequest func())
		files int64
	}{
		"until an error":  {func(_ *service, late http.ResponseWriter, _ func()) { late.WriteHeader(http.StatusConflict) }, 0},
		"until a success": {func(_ *service, late http.ResponseWriter, _ func()) { late.WriteHeader(http.StatusCreated) }, 1},
		"until Close":     {func(s *service, _ http.ResponseWriter, _ func()) { s.limiter.Close() }, 1},
		"until the request ends": {func(_ *service, _ http.ResponseWriter, endRequest func()) {
			endRequest()
			time.Sleep(100 * time.Millisecond)
		}, 1},
		"until an error just after the context ends": {func(_ *service, late http.ResponseWriter, endRequest func()) {
			endRequest()
			synctest.Wait()
			late.WriteHeader(http.StatusConflict)
		}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(s *service) {
				ctx, endRequest := context.WithCancel(s.Context())
				defer endRequest()
				late := s.silentUpload(ctx, echoLike{httptest.NewRecorder()})
				time.Sleep(time.Minute)
				assert.Zero(s, s.used())
				assert.Len(s, s.holds(), 1)

				tc.then(s, late, endRequest)
				s.settled(tc.files, 100*tc.files)
			})
		})
	}
}

func TestSilenceCountsThoughTheContextNeverEnds(t *testing.T) {
	inBubble(t, func(s *service) {
		s.silentUpload(context.Background(), echoLike{httptest.NewRecorder()})
		time.Sleep(2 * time.Second)
		s.settled(1, 100)
	})
}
