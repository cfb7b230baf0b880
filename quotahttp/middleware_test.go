package quotahttp_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/quotahttp"
)

func TestRefusals(t *testing.T) {
	var handled atomic.Int64
	s := serve(t, setup{
		limits:  []quota.Limit{quota.MaxFiles(2), quota.MaxBytes(1000)},
		handler: func(w http.ResponseWriter, r *http.Request) { handled.Add(1); accept(w, r) },
	})
	require.Equal(t, http.StatusCreated, s.post(sized(600)).status)

	later := s.post(sized(401))
	assert.Equal(t, http.StatusTooManyRequests, later.status)
	assert.Equal(t, "43200", later.header.Get("Retry-After"))
	assert.Equal(t, "application/problem+json", later.header.Get("Content-Type"))
	assert.JSONEq(t, `{
		"title": "Too Many Requests", "status": 429,
		"detail": "over the limit of 1000 bytes a day: 600 used, 0 reserved and 401 wanted; there is room again at 2026-03-02T00:00:00Z",
		"limit": {"unit": "bytes", "max": 1000, "days": 1, "period": "day"},
		"used": 600, "held": 0, "left": 400, "want": 401, "retry_at": "2026-03-02T00:00:00Z"
	}`, later.body)

	never := s.post(sized(1001))
	assert.Equal(t, http.StatusRequestEntityTooLarge, never.status)
	assert.Empty(t, never.header.Get("Retry-After"))
	assert.NotContains(t, never.body, "retry_at")

	assert.Equal(t, http.StatusUnauthorized, s.post(sized(1), "User", "stranger").status)
	assert.Equal(t, http.StatusBadRequest, s.post(sized(1), "User", strings.Repeat("a", 257)).status)
	assert.Equal(t, http.StatusCreated, s.post(sized(400)).status)
	assert.Contains(t, s.post(nil).body, "2 files a day")
	assert.EqualValues(t, 2, handled.Load())
	s.settled(2, 1000)
}

func TestOnlyUploadsAreLimited(t *testing.T) {
	s := serve(t, setup{limits: []quota.Limit{quota.MaxFiles(0)}})
	for _, method := range []string{http.MethodGet, http.MethodHead, http.MethodDelete, http.MethodOptions, "PROPFIND", "LOCK", "QUERY"} {
		for _, body := range []io.Reader{nil, sized(10), chunked(10)} {
			assert.Equal(t, http.StatusCreated, s.send(method, "/", body, "User", "stranger").status, method)
		}
	}
	for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodPatch} {
		assert.Equal(t, http.StatusRequestEntityTooLarge, s.send(method, "/", nil).status, method)
	}
	assert.Equal(t, http.StatusCreated, s.send("UNKNOWN", "/", nil).status)
	assert.Equal(t, http.StatusRequestEntityTooLarge, s.send("UNKNOWN", "/", sized(1)).status)
	s.settled(0, 0)
}

func TestAStrangerIsChallenged(t *testing.T) {
	for challenge, want := range map[string]string{"": "Bearer", `Basic realm="photos"`: `Basic realm="photos"`} {
		got := serve(t, setup{opts: quotahttp.Options{Challenge: challenge}}).post(sized(1), "User", "stranger")
		assert.Equal(t, http.StatusUnauthorized, got.status)
		assert.Equal(t, want, got.header.Get("WWW-Authenticate"))
	}
}

// postOnRequest sends a body only if the server asks for it.
func (s *service) postOnRequest(body io.Reader, header ...string) (status int, asked bool) {
	s.Client().Transport.(*http.Transport).ExpectContinueTimeout = time.Hour
	var continued atomic.Bool
	ctx := httptrace.WithClientTrace(s.Context(), &httptrace.ClientTrace{Got100Continue: func() { continued.Store(true) }})
	got := s.sendIn(ctx, http.MethodPost, "/", body, append(header, "Expect", "100-continue")...)
	return got.status, continued.Load()
}

func TestARefusalComesBeforeABodyThatWaits(t *testing.T) {
	for name, tc := range map[string]struct {
		setup  setup
		status int
	}{
		"by the handler":  {setup{handler: answering(http.StatusForbidden)}, http.StatusForbidden},
		"by a login page": {setup{handler: answering(http.StatusFound)}, http.StatusFound},
		"by the limit":    {setup{limits: []quota.Limit{quota.MaxBytes(1)}}, http.StatusRequestEntityTooLarge},
		"deferred": {
			setup{limits: []quota.Limit{quota.MaxBytes(1)}, opts: quotahttp.Options{Deferred: true}},
			http.StatusRequestEntityTooLarge,
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBothProtocols(t, tc.setup, func(s *service) {
				status, asked := s.postOnRequest(sized(100), "Idempotency-Key", "k")
				assert.Equal(s, tc.status, status)
				assert.False(s, asked)
				s.settled(0, 0)
			})
		})
	}
}

func TestAKeyOnABodyThatWaits(t *testing.T) {
	silence := func(http.ResponseWriter, *http.Request) {}
	for name, tc := range map[string]struct {
		setup setup
		files int64
	}{
		"the handler reads it":       {setup{}, 1},
		"nobody reads it":            {setup{handler: answering(http.StatusCreated)}, 1},
		"it was read out of sight":   {setup{outer: before(swallow), handler: answering(http.StatusCreated)}, 2},
		"the same, and then silence": {setup{outer: before(swallow), handler: silence}, 2},
	} {
		t.Run(name, func(t *testing.T) {
			inBothProtocols(t, tc.setup, func(s *service) {
				for range 2 {
					s.postOnRequest(sized(100), "Idempotency-Key", "k")
				}
				s.settled(tc.files, 100*tc.files)
			})
		})
	}
}

func TestWhatCounts(t *testing.T) {
	for name, tc := range map[string]struct {
		read    int64
		then    func(http.ResponseWriter)
		counted bool
	}{
		"silence":             {100, func(http.ResponseWriter) {}, true},
		"part of the body":    {40, func(w http.ResponseWriter) { fmt.Fprint(w, "ok") }, true},
		"a flush":             {100, func(w http.ResponseWriter) { w.(http.Flusher).Flush() }, true},
		"a hint, then 201":    {100, statuses(http.StatusEarlyHints, http.StatusCreated), true},
		"a form's redirect":   {100, statuses(http.StatusSeeOther), true},
		"a login redirect":    {0, statuses(http.StatusFound), false},
		"send it elsewhere":   {100, statuses(http.StatusTemporaryRedirect), false},
		"a hint, then 500":    {100, statuses(http.StatusEarlyHints, http.StatusInternalServerError), false},
		"the first status":    {100, statuses(http.StatusBadRequest, http.StatusOK), false},
		"a panic after a 200": {100, func(w http.ResponseWriter) { fmt.Fprint(w, "ok"); panic(http.ErrAbortHandler) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, setup{handler: func(w http.ResponseWriter, r *http.Request) {
				_, err := io.CopyN(io.Discard, r.Body, tc.read)
				assert.NoError(t, err)
				tc.then(w)
			}})
			s.post(sized(100))
			if tc.counted {
				s.settled(1, tc.read)
			} else {
				s.settled(0, 0)
			}
		})
	}
}

func statuses(codes ...int) func(http.ResponseWriter) {
	return func(w http.ResponseWriter) {
		for _, code := range codes {
			w.WriteHeader(code)
		}
	}
}

func TestRacingUploadsNeverPassTheLimit(t *testing.T) {
	s := serve(t, setup{limits: []quota.Limit{quota.MaxBytes(20_000)}})
	var (
		uploads  sync.WaitGroup
		accepted atomic.Int64
	)
	for i := range 60 {
		uploads.Go(func() {
			if s.post([]io.Reader{sized(1000), chunked(1000)}[i%2]).status == http.StatusCreated {
				accepted.Add(1)
			}
		})
	}
	uploads.Wait()
	for s.post(sized(1000)).status == http.StatusCreated {
		accepted.Add(1)
	}
	assert.EqualValues(t, 20, accepted.Load())
	s.settled(20, 20_000)
}

func TestIdempotencyKey(t *testing.T) {
	var copies atomic.Int64
	s := serve(t, setup{handler: func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/location":
			w.Header().Set("Location", strconv.FormatInt(copies.Add(1), 10))
		case "/body":
			defer fmt.Fprint(w, copies.Add(1))
		}
		accept(w, r)
	}})
	var want quota.Usage
	for _, step := range []struct {
		why, path, key, body string
		counts               bool
	}{
		{"the first try", "/", "k", "cat", true},
		{"a retry", "/", "k", "cat", false},
		{"other bytes of the same length", "/", "k", "dog", true},
		{"another URL", "/?name=b", "k", "cat", true},
		{"another key", "/", "j", "cat", true},
		{"a long key", "/", strings.Repeat("k", 1000), "cat", true},
		{"no key", "/", "", "cat", true},
		{"no key again", "/", "", "cat", true},
		{"a copy", "/location", "k", "cat", true},
		{"a second copy, under another Location", "/location", "k", "cat", true},
		{"a copy", "/body", "k", "cat", true},
		{"a second copy, named in the answer", "/body", "k", "cat", true},
	} {
		got := s.send(http.MethodPost, step.path, strings.NewReader(step.body), "Idempotency-Key", step.key)
		require.Equal(t, http.StatusCreated, got.status, step.why)
		if step.counts {
			want = quota.Usage{Files: want.Files + 1, Bytes: want.Bytes + 3}
		}
		require.Equal(t, want, s.used(), step.why)
	}
	assert.Empty(t, s.holds())
}

func TestHandlerThatReplaysWithoutReading(t *testing.T) {
	var seen sync.Map
	s := serve(t, setup{handler: func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", "/files/1")
		if _, replay := seen.LoadOrStore(r.Header.Get("Idempotency-Key"), true); !replay {
			accept(w, r)
		}
	}})
	require.Equal(t, http.StatusCreated, s.post(sized(100), "Idempotency-Key", "k").status)
	require.Equal(t, http.StatusOK, s.post(sized(100), "Idempotency-Key", "k").status)
	s.settled(1, 100)
}

func TestDeclare(t *testing.T) {
	s := serve(t, setup{
		limits: []quota.Limit{quota.MaxFiles(5)},
		handler: func(w http.ResponseWriter, r *http.Request) {
			assert.ErrorIs(t, quotahttp.Declare(r, "", quota.Usage{Bytes: -1}), quota.ErrInvalid)
			files, _ := strconv.ParseInt(r.Header.Get("Files"), 10, 64)
			if err := quotahttp.Declare(r, r.Header.Get("Id"), quota.Usage{Files: files, Bytes: 7}); err != nil {
				assert.ErrorIs(t, err, quota.ErrOverLimit)
				return
			}
			accept(w, r)
		},
	})
	for size := range 2 {
		assert.Equal(t, http.StatusCreated, s.post(sized(size), "Files", "2", "Id", "album").status)
		s.settled(2, 7)
	}
	assert.Equal(t, http.StatusTooManyRequests, s.post(sized(100), "Files", "4").status)
	s.settled(2, 7)
	assert.ErrorIs(t, quotahttp.Declare(httptest.NewRequest(http.MethodPost, "/", nil), "", quota.Usage{}), quota.ErrInvalid)
}

func TestBrokenBodyCountsOnlyIfDeclaredAfterwards(t *testing.T) {
	s := serve(t, setup{})
	for _, afterwards := range []bool{false, true} {
		s.limiter.Wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			assert.NoError(t, quotahttp.Declare(r, "", quota.Usage{Files: 1, Bytes: 100}))
			if n, _ := io.Copy(io.Discard, r.Body); afterwards {
				assert.NoError(t, quotahttp.Declare(r, "", quota.Usage{Files: 1, Bytes: n}))
			}
		})).ServeHTTP(httptest.NewRecorder(),
			httptest.NewRequest(http.MethodPut, "/", io.MultiReader(sized(30), iotest.ErrReader(io.ErrUnexpectedEOF))))
	}
	s.settled(1, 30)
}

func TestNewRejectsWhatCannotWork(t *testing.T) {
	client := serve(t, setup{}).quota
	reject := func(_ *quotahttp.Middleware, err error) { assert.ErrorIs(t, err, quota.ErrInvalid) }
	reject(quotahttp.New(nil, sender, quotahttp.FailOpen, nil))
	reject(quotahttp.New(client, nil, quotahttp.FailOpen, nil))
	reject(quotahttp.New(client, sender, 0, nil))
	reject(quotahttp.New(client, sender, quotahttp.FailOpen, &quotahttp.Options{Timeout: -1}))
}
