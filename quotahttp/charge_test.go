package quotahttp_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/quotahttp"
)

const mb = 1_000_000

var tenMB = []quota.Limit{quota.MaxBytes(10 * mb)}

const formType = "multipart/form-data; boundary=BOUNDARY"

func formOf(files ...string) *bytes.Buffer {
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	_ = form.SetBoundary("BOUNDARY")
	_ = form.WriteField("title", "holiday")
	for _, content := range files {
		file, _ := form.CreateFormFile("file", "cat.jpg")
		fmt.Fprint(file, content)
	}
	form.Close()
	return &body
}

func (s *service) postForm(size int, header ...string) int {
	return s.post(formOf(strings.Repeat("x", size)), append(header, "Content-Type", formType)...).status
}

func before(step func(*http.Request)) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			step(r)
			next.ServeHTTP(w, r)
		})
	}
}

func parseForm(r *http.Request) { r.FormValue("token") }

func swallow(r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }

func userAfter(step func(*http.Request)) func(*http.Request) (string, error) {
	return func(r *http.Request) (string, error) {
		step(r)
		return sender(r)
	}
}

func answering(status int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }
}

func TestABodyThatWasReadFirstIsCharged(t *testing.T) {
	for name, c := range map[string]setup{
		"a form, outside":              {outer: before(parseForm), handler: answering(http.StatusCreated)},
		"a form, then a redirect":      {outer: before(parseForm), handler: answering(http.StatusSeeOther)},
		"a form, by the user function": {user: userAfter(parseForm), handler: answering(http.StatusCreated)},
		"raw, by the user function":    {user: userAfter(swallow), handler: answering(http.StatusSeeOther)},
	} {
		c.limits = tenMB
		t.Run(name, func(t *testing.T) {
			inBothProtocols(t, c, func(s *service) {
				form := formOf(strings.Repeat("x", 4*mb)).Bytes()
				assert.Less(s, s.post(bytes.NewReader(form), "Content-Type", formType).status, 400)
				s.settled(1, int64(len(form)))
				assert.Less(s, s.post(io.MultiReader(bytes.NewReader(form)), "Content-Type", formType).status, 400)
				assert.Equal(s, http.StatusTooManyRequests, s.post(io.MultiReader(bytes.NewReader(form)), "Content-Type", formType).status)
				assert.InDelta(s, 8*mb+500, s.used().Bytes, 500)
			})
		})
	}
}

func TestABodyThatVanishedIsChargedOrLoud(t *testing.T) {
	for name, handler := range map[string]http.HandlerFunc{"unread": answering(http.StatusCreated), "empty": accept} {
		t.Run(name, func(t *testing.T) {
			inBothProtocols(t, setup{outer: before(swallow), handler: handler}, func(s *service) {
				for range 2 { // the key proves nothing about bytes that were never seen
					s.post(sized(100), "Idempotency-Key", "k")
				}
				s.post(sized(100))
				s.settled(3, 300)
				assert.Empty(s, s.log.String())
				s.post(chunked(100))
				assert.Contains(s, s.log.String(), "level=ERROR msg=\"quotahttp: an upload of unknown size")
			})
		})
	}
	s := serve(t, setup{outer: before(swallow), handler: answering(http.StatusSeeOther)})
	s.post(sized(100))
	assert.Contains(t, s.log.String(), "a redirect with the body unread")
}

func TestAKeyCoversOnlyTheSameParsedForm(t *testing.T) {
	s := serve(t, setup{outer: before(parseForm), handler: answering(http.StatusCreated)})
	for _, content := range []string{"cat", "cat", "dog"} {
		s.post(formOf(content), "Content-Type", formType, "Idempotency-Key", "k")
	}
	s.settled(2, 2*int64(formOf("cat").Len()))
}

func TestTheUserFunctionLeavesNoTemporaryFile(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	s := serve(t, setup{user: userAfter(func(r *http.Request) { assert.NoError(t, r.ParseMultipartForm(10)) })})
	assert.Equal(t, http.StatusUnauthorized, s.postForm(100, "User", "stranger"))
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Empty(t, left)
}

func proxyTo(t *testing.T, backend http.HandlerFunc) http.HandlerFunc {
	server := httptest.NewServer(backend)
	t.Cleanup(server.Close)
	target, err := url.Parse(server.URL)
	require.NoError(t, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.Transport, proxy.ErrorLog = server.Client().Transport, silentLog
	return proxy.ServeHTTP
}

// hangUp sends body, and leaves once signal has fired or an answer has begun.
func (s *service) hangUp(body io.Reader, signal <-chan struct{}, header ...string) {
	ctx, leave := context.WithCancel(s.Context())
	defer leave()
	go func() {
		select {
		case <-signal:
			leave()
		case <-ctx.Done():
		}
	}()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.URL, body)
	require.NoError(s, err)
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	if resp, err := s.Client().Do(req); err == nil {
		resp.Body.Close()
	}
	<-s.served
}

// A stalledReader ends a body that is left open.
type stalledReader <-chan struct{}

func (r stalledReader) Read([]byte) (int, error) {
	<-r
	return 0, io.ErrUnexpectedEOF
}

func TestBehindAReverseProxy(t *testing.T) {
	type signal = chan struct{}
	stall := func(_ http.ResponseWriter, r *http.Request, arrived signal) {
		swallow(r)
		close(arrived)
		<-r.Context().Done()
	}
	for name, tc := range map[string]struct {
		backend func(w http.ResponseWriter, r *http.Request, arrived signal)
		body    func(arrived signal) io.Reader
		charged quota.Usage
	}{
		"the client sends it all and hangs up": {stall, func(signal) io.Reader { return sized(mb) }, quota.Usage{Files: 1, Bytes: mb}},
		"the same in chunks":                   {stall, func(signal) io.Reader { return chunked(mb) }, quota.Usage{Files: 1, Bytes: mb}},
		"the client leaves the answer unread": {func(w http.ResponseWriter, r *http.Request, _ signal) {
			accept(w, r)
			for r.Context().Err() == nil {
				_, _ = io.Copy(w, sized(64<<10))
			}
		}, func(signal) io.Reader { return sized(mb) }, quota.Usage{Files: 1, Bytes: mb}},
		"the client leaves halfway": {func(_ http.ResponseWriter, r *http.Request, arrived signal) {
			_, _ = io.CopyN(io.Discard, r.Body, mb/2)
			close(arrived)
			swallow(r)
		}, func(arrived signal) io.Reader { return io.MultiReader(sized(mb), stalledReader(arrived)) }, quota.Usage{}},
		"the backend fails": {func(w http.ResponseWriter, r *http.Request, _ signal) {
			swallow(r)
			w.WriteHeader(http.StatusInternalServerError)
		}, func(signal) io.Reader { return sized(mb) }, quota.Usage{}},
	} {
		for protocol, http2 := range protocols {
			t.Run(name+"/"+protocol, func(t *testing.T) {
				arrived := make(signal)
				s := serve(t, setup{http2: http2, handler: proxyTo(t, func(w http.ResponseWriter, r *http.Request) { tc.backend(w, r, arrived) })})
				s.hangUp(tc.body(arrived), arrived)
				s.settled(tc.charged.Files, tc.charged.Bytes)
			})
		}
	}
}

func TestAFormThatIsCompleteCountsThoughItsBodyNeverEnds(t *testing.T) {
	form := formOf("cat").String()
	for protocol, http2 := range protocols {
		t.Run(protocol, func(t *testing.T) {
			arrived := make(chan struct{})
			s := serve(t, setup{http2: http2, handler: proxyTo(t, func(_ http.ResponseWriter, r *http.Request) {
				assert.NoError(t, r.ParseMultipartForm(mb))
				close(arrived)
				swallow(r)
				<-r.Context().Done()
			})})
			s.hangUp(io.MultiReader(strings.NewReader(form), stalledReader(arrived)), arrived, "Content-Type", formType)
			s.settled(1, int64(len(form)))
		})
	}
}

func TestAHandlerThatKeepsPartOfABodyIsChargedForIt(t *testing.T) {
	s := serve(t, setup{})
	s.limiter.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		swallow(r)
		w.WriteHeader(http.StatusCreated)
	})).ServeHTTP(httptest.NewRecorder(),
		httptest.NewRequest(http.MethodPut, "/", io.MultiReader(sized(30), iotest.ErrReader(io.ErrUnexpectedEOF))))
	s.settled(1, 30)
}

func TestNestedLimits(t *testing.T) {
	for protocol, http2 := range protocols {
		t.Run(protocol, func(t *testing.T) {
			team := serve(t, setup{limits: []quota.Limit{quota.MaxFiles(5), quota.MaxBytes(1000)}})
			twice := func(next http.Handler) http.Handler { return team.limiter.Wrap(team.limiter.Wrap(next)) }
			user := serve(t, setup{http2: http2, outer: twice, handler: func(w http.ResponseWriter, r *http.Request) {
				size, _ := io.Copy(io.Discard, r.Body)
				files, _ := strconv.ParseInt(r.Header.Get("Files"), 10, 64)
				if files == 0 || quotahttp.Declare(r, "", quota.Usage{Files: files, Bytes: size}) == nil {
					w.WriteHeader(http.StatusCreated)
				}
			}})
			assert.Equal(t, http.StatusRequestEntityTooLarge, user.post(sized(100), "Files", "20").status)
			assert.Equal(t, http.StatusRequestEntityTooLarge, user.post(chunked(1001)).status)
			assert.Equal(t, http.StatusCreated, user.post(sized(100), "Files", "5").status)
			team.settled(5, 100)
			user.settled(5, 100)
		})
	}
}

func TestATeamCountsEachMembersUploadUnderTheSameID(t *testing.T) {
	team := serve(t, setup{
		limits: []quota.Limit{quota.MaxBytes(1000)},
		user:   func(*http.Request) (string, error) { return "ada", nil },
	})
	members := serve(t, setup{outer: team.limiter.Wrap, handler: func(w http.ResponseWriter, r *http.Request) {
		assert.NoError(t, quotahttp.Declare(r, "upload-1", quota.Usage{Files: 1, Bytes: 100}))
		accept(w, r)
	}})
	for _, member := range []string{"ada", "bob", "bob", "ada"} {
		assert.Equal(t, http.StatusCreated, members.post(sized(100), "User", member).status)
	}
	team.settled(2, 200)
	members.settled(1, 100)
}

// A shelf is a handler that keeps a file for each path, and remembers keys.
type shelf struct {
	sync.Mutex
	sizes map[string]int64
	keys  map[string]bool
}

func (s *shelf) ServeHTTP(_ http.ResponseWriter, r *http.Request) {
	s.Lock()
	defer s.Unlock()
	key := r.Header.Get("Idempotency-Key")
	if key != "" && s.keys[key] {
		_ = quotahttp.Declare(r, "", quota.Usage{})
		return
	}
	if old, exists := s.sizes[r.URL.Path]; exists && quotahttp.Replace(r, quota.Usage{Files: 1, Bytes: old}) != nil {
		return
	}
	if size, err := io.Copy(io.Discard, r.Body); err == nil {
		s.sizes[r.URL.Path], s.keys[key] = size, true
	}
}

func TestRetriesAndReplacementsNeedNoSecondRoom(t *testing.T) {
	for protocol, http2 := range protocols {
		t.Run(protocol, func(t *testing.T) {
			s := serve(t, setup{
				http2: http2, opts: quotahttp.Options{Deferred: true}, limits: []quota.Limit{tenMB[0], quota.MaxFiles(1)},
				handler: (&shelf{sizes: map[string]int64{}, keys: map[string]bool{}}).ServeHTTP,
			})
			for _, step := range []struct {
				why, path, key string
				body           io.Reader
				status         int
				used           int64
			}{
				{"the first try", "/a", "k", sized(6 * mb), http.StatusOK, 6 * mb},
				{"its retry", "/a", "k", sized(6 * mb), http.StatusOK, 6 * mb},
				{"another file", "/b", "", sized(1), http.StatusTooManyRequests, 6 * mb},
				{"a smaller version", "/a", "", sized(5 * mb), http.StatusOK, 5 * mb},
				{"one that is too large", "/a", "", sized(10*mb + 1), http.StatusTooManyRequests, 5 * mb},
				{"one that just fits", "/a", "", chunked(10 * mb), http.StatusOK, 10 * mb},
			} {
				require.Equal(t, step.status, s.send(http.MethodPut, step.path, step.body, "Idempotency-Key", step.key).status, step.why)
				s.settled(1, step.used)
			}
		})
	}
}

func TestAReplacementNeedsRoomIfTheOldFileHasGone(t *testing.T) {
	s := serve(t, setup{
		opts: quotahttp.Options{Deferred: true}, limits: []quota.Limit{quota.MaxBytes(100)},
		handler: func(_ http.ResponseWriter, r *http.Request) {
			assert.NoError(t, quotahttp.Replace(r, quota.Usage{Files: 1, Bytes: 60}))
			swallow(r)
			_ = quotahttp.Replace(r, quota.Usage{})
		},
	})
	assert.Equal(t, http.StatusOK, s.post(sized(55)).status)
	assert.Equal(t, http.StatusTooManyRequests, s.post(sized(55)).status)
	s.settled(1, 55)
}

func TestAnUploadThatTimedOutInsideIsLogged(t *testing.T) {
	s := serve(t, setup{handler: func(w http.ResponseWriter, r *http.Request) {
		swallow(r)
		w.WriteHeader(http.StatusServiceUnavailable)
	}})
	s.post(sized(10))
	s.settled(0, 0)
	assert.Contains(t, s.log.String(), "does not count")
}

func TestAReplacementInDoubtRefundsNothing(t *testing.T) {
	arrived := make(chan struct{})
	s := serve(t, setup{handler: func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, quotahttp.Replace(r, quota.Usage{Files: 1, Bytes: 100}))
		swallow(r)
		close(arrived)
		<-r.Context().Done()
	}})
	s.hangUp(sized(10), arrived)
	s.settled(0, 0)
}

func TestAFormFitsExactly(t *testing.T) {
	handler := func(w http.ResponseWriter, r *http.Request) {
		file, header, err := r.FormFile("file")
		if err != nil {
			return
		}
		file.Close()
		if r.Header.Get("Declare") == "" || quotahttp.Declare(r, "", quota.Usage{Files: 1, Bytes: header.Size}) == nil {
			w.WriteHeader(http.StatusCreated)
		}
	}
	for name, tc := range map[string]struct {
		outer   func(http.Handler) http.Handler
		declare string
		chunked bool
	}{
		"declared": {declare: "yes"}, "not declared": {}, "chunked": {declare: "yes", chunked: true},
		"parsed first": {outer: before(parseForm), declare: "yes"},
	} {
		t.Run(name, func(t *testing.T) {
			inBothProtocols(t, setup{limits: []quota.Limit{quota.MaxBytes(mb)}, outer: tc.outer, handler: handler}, func(s *service) {
				post := func(size int) int {
					body := io.Reader(formOf(strings.Repeat("x", size)))
					if tc.chunked {
						body = io.MultiReader(body)
					}
					return s.post(body, "Content-Type", formType, "Declare", tc.declare).status
				}
				assert.Equal(s, http.StatusRequestEntityTooLarge, post(mb+1))
				assert.Equal(s, http.StatusCreated, post(mb))
				assert.Equal(s, http.StatusTooManyRequests, post(0))
				assert.Equal(s, http.StatusTooManyRequests, post(mb))
				s.settled(1, mb)
			})
		})
	}
}

func TestWhatIsNoFileInAFormIsBounded(t *testing.T) {
	s := serve(t, setup{limits: []quota.Limit{quota.MaxBytes(1000)}})
	field := "--BOUNDARY\r\nContent-Disposition: form-data; name=a\r\n\r\n"
	for name, body := range map[string]io.Reader{
		"no form":           sized(2000),
		"a field":           io.MultiReader(strings.NewReader(field), sized(mb/10)),
		"after the end":     io.MultiReader(formOf(), sized(mb/10)),
		"a header":          io.MultiReader(strings.NewReader("--BOUNDARY\r\n"), sized(mb/10)),
		"files, by the bit": iotest.OneByteReader(formOf(strings.Repeat("x", 600), strings.Repeat("\r\n--BOUNDAR", 40))),
	} {
		answer := httptest.NewRecorder()
		req := httptest.NewRequest(http.MethodPost, "/", body)
		req.Header.Set("Content-Type", formType)
		s.limiter.Wrap(http.HandlerFunc(accept)).ServeHTTP(answer, req)
		assert.Equal(t, http.StatusRequestEntityTooLarge, answer.Code, name)
	}
	s.settled(0, 0)
}

func TestAGzippedBodyCountsAsSentUnlessItsContentIsDeclared(t *testing.T) {
	gzipped := gzipOf(strings.Repeat("x", 2*mb))
	for name, tc := range map[string]struct {
		setup  setup
		status int
		want   quota.Usage
	}{
		"as sent": {setup{}, http.StatusCreated, quota.Usage{Files: 1, Bytes: int64(len(gzipped))}},
		"declared": {setup{handler: func(_ http.ResponseWriter, r *http.Request) {
			gunzipBody(r)
			size, _ := io.Copy(io.Discard, r.Body)
			_ = quotahttp.Declare(r, "", quota.Usage{Files: 1, Bytes: size})
		}}, http.StatusRequestEntityTooLarge, quota.Usage{}},
		"inflated outside": {setup{outer: before(gunzipBody)}, http.StatusRequestEntityTooLarge, quota.Usage{}},
	} {
		t.Run(name, func(t *testing.T) {
			tc.setup.limits = []quota.Limit{quota.MaxBytes(1 << 20)}
			s := serve(t, tc.setup)
			assert.Equal(t, tc.status, s.post(strings.NewReader(gzipped), "Content-Encoding", "gzip").status)
			s.settled(tc.want.Files, tc.want.Bytes)
		})
	}
	s := serve(t, setup{outer: before(gunzipBody)})
	s.post(strings.NewReader(gzipped), "Content-Encoding", "gzip")
	s.settled(1, 2*mb)
}

func gzipOf(text string) string {
	var packed strings.Builder
	w := gzip.NewWriter(&packed)
	fmt.Fprint(w, text)
	w.Close()
	return packed.String()
}

func gunzipBody(r *http.Request) {
	if inflated, err := gzip.NewReader(r.Body); err == nil {
		r.Body = inflated
	}
}

func TestAChunkedUploadNearTheLimitLeavesRoom(t *testing.T) {
	inBothProtocols(t, setup{limits: tenMB}, func(s *service) {
		body, done := s.stream()
		_, err := io.Copy(body, sized(3*mb))
		require.NoError(s, err)
		s.awaitHeld(3 * mb)
		assert.Equal(s, http.StatusCreated, s.post(sized(6.5*mb)).status)
		body.Close()
		assert.Equal(s, http.StatusCreated, (<-done).status)
		s.settled(2, 9.5*mb)
	})
}

func TestDeletesMakeRoomUnlessTheyAreCountedApart(t *testing.T) {
	for key, want := range map[string]int{"ada": http.StatusCreated, "deleted:ada": http.StatusTooManyRequests} {
		inBothProtocols(t, setup{limits: []quota.Limit{quota.MaxBytes(10)}}, func(s *service) {
			_, err := s.quota.Add(s.Context(), key, quota.Usage{Files: -1, Bytes: -100})
			require.NoError(s, err)
			assert.Equal(s, http.StatusCreated, s.post(sized(10)).status)
			assert.Equal(s, want, s.post(sized(10)).status)
		})
	}
}
