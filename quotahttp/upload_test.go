package quotahttp_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotahttp"
)

func inBothProtocols(t *testing.T, c setup, test func(*service)) {
	for name, http2 := range protocols {
		c.http2 = http2
		t.Run(name, func(t *testing.T) { test(serve(t, c)) })
	}
}

func (s *service) awaitHeld(bytes int64) {
	servertest.Await(s, "the upload to hold room", func() error {
		if holds := s.holds(); len(holds) != 1 || holds[0].Amount.Bytes < bytes {
			return fmt.Errorf("the holds are %v", holds)
		}
		return nil
	})
}

func TestChunkedBodyStopsAtTheLimit(t *testing.T) {
	const limit = 1 << 20
	var seen atomic.Int64
	inBothProtocols(t, setup{
		limits: []quota.Limit{quota.MaxBytes(limit)},
		handler: func(w http.ResponseWriter, r *http.Request) {
			n, err := io.Copy(io.Discard, r.Body)
			seen.Store(n)
			assert.Equal(t, err != nil, errors.Is(err, quota.ErrOverLimit))
			accept(w, r)
		},
	}, func(s *service) {
		refused := func(size, status int) {
			body, done := s.stream()
			_, _ = io.Copy(body, sized(size)) // and the body stays open
			got := <-done
			assert.Equal(s, status, got.status)
			assert.Less(s, seen.Load(), int64(size))
			assert.Equal(s, "kept", got.header.Get("Outer"))
			assert.Empty(s, got.header.Get("Inner"))
			assert.NotContains(s, got.body, "own words")
		}
		refused(limit+1, http.StatusRequestEntityTooLarge)
		s.settled(0, 0)
		assert.Equal(s, http.StatusCreated, s.post(chunked(1000)).status)
		refused(limit-999, http.StatusTooManyRequests)
		assert.Equal(s, http.StatusCreated, s.post(chunked(limit-1000)).status)
		s.settled(2, limit)
	})
}

func TestChunkedBodyReservesSeldomAndLeavesRoom(t *testing.T) {
	s := serve(t, setup{limits: []quota.Limit{quota.MaxBytes(1 << 30)}})
	require.Equal(t, http.StatusCreated, s.post(chunked(16<<20)).status)
	assert.LessOrEqual(t, s.store.reserves.Load(), int64(8))

	s = serve(t, setup{limits: []quota.Limit{quota.MaxBytes(1000)}})
	body, _ := s.stream()
	fmt.Fprint(body, "x")
	s.awaitHeld(1)
	assert.Equal(t, http.StatusCreated, s.post(sized(500)).status)
}

func TestShadowModeStopsNothing(t *testing.T) {
	var refusals atomic.Int64
	s := serve(t, setup{
		limits: []quota.Limit{quota.MaxBytes(1000)},
		client: quota.Options{Shadow: true, Observer: quota.Observer{Refusal: func(*quota.LimitError, bool) { refusals.Add(1) }}},
	})
	require.Equal(t, http.StatusCreated, s.post(chunked(1000)).status)
	assert.Zero(t, refusals.Load(), "an upload that fits was reported")
	require.Equal(t, http.StatusCreated, s.post(chunked(4<<20)).status)
	assert.InDelta(t, 4, refusals.Load(), 3)
	s.settled(2, 4<<20+1000)
}

func TestAbortedUploadGivesItsRoomBack(t *testing.T) {
	careless := func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }
	inBothProtocols(t, setup{handler: careless}, func(s *service) {
		body, done := s.stream()
		fmt.Fprint(body, "the beginning")
		s.awaitHeld(13)
		body.CloseWithError(assert.AnError)
		assert.Zero(s, (<-done).status)
		s.settled(0, 0)
	})
}

func TestFormLeavesNoTemporaryFile(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	s := serve(t, setup{handler: func(_ http.ResponseWriter, r *http.Request) { assert.NoError(t, r.ParseMultipartForm(10)) }})
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	file, err := form.CreateFormFile("file", "cat.jpg")
	require.NoError(t, err)
	fmt.Fprint(file, "more than ten bytes")
	require.NoError(t, form.Close())

	assert.Equal(t, http.StatusOK, s.post(&body, "Content-Type", form.FormDataContentType()).status)
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Empty(t, left)
}

// slowUpload runs handler on 600 of 1,000 allowed bytes, in a bubble where
// sleeping takes no time.
func slowUpload(t *testing.T, handler func(*service, http.ResponseWriter, *http.Request)) (status int, used quota.Usage) {
	synctest.Test(t, func(t *testing.T) {
		store, err := memstore.New(nil)
		require.NoError(t, err)
		s := &service{T: t, store: &flakyStore{Store: store}}
		s.quota, err = quota.New(s.store, &quota.Options{Limits: quotatest.Limits(quota.MaxBytes(1000))})
		require.NoError(t, err)
		defer s.quota.Close()
		s.limiter, err = quotahttp.New(s.quota, sender, quotahttp.FailClosed, &quotahttp.Options{Logger: silent})
		require.NoError(t, err)

		got := httptest.NewRecorder()
		s.limiter.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handler(s, w, r) })).
			ServeHTTP(got, httptest.NewRequest(http.MethodPost, "/", sized(600)))
		status, used = got.Code, s.used()
	})
	return status, used
}

func TestLongUploadKeepsItsRoom(t *testing.T) {
	status, used := slowUpload(t, func(s *service, w http.ResponseWriter, r *http.Request) {
		time.Sleep(time.Hour)
		_, err := s.quota.Reserve(s.Context(), "ada", quota.Usage{Bytes: 401})
		assert.ErrorIs(s, err, quota.ErrOverLimit)
		accept(w, r)
	})
	assert.Equal(t, http.StatusCreated, status)
	assert.Equal(t, quota.Usage{Files: 1, Bytes: 600}, used)
}

func TestUploadThatLostItsLeaseAsksAgain(t *testing.T) {
	for taken, want := range map[int64]int{400: http.StatusCreated, 401: http.StatusTooManyRequests} {
		status, _ := slowUpload(t, func(s *service, w http.ResponseWriter, r *http.Request) {
			s.store.down.Store(true)
			time.Sleep(11 * time.Minute)
			s.store.down.Store(false)
			_, err := s.quota.Add(s.Context(), "ada", quota.Usage{Bytes: taken})
			assert.NoError(s, err)
			accept(w, r)
		})
		assert.Equal(t, want, status)
	}
}
