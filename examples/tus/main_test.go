package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/exampletest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/memstore"
)

const mb = 1_000_000

// A site is a server on which "ada" has a daily limit.
type site struct {
	*testing.T
	*httptest.Server
	clock   *clocktest.Clock
	quota   *quota.Client
	limits  []quota.Limit
	dir     string
	handled chan struct{}
}

func inBothProtocols(t *testing.T, limit int64, handler func(*site) http.Handler, test func(*site)) {
	for name, http2 := range map[string]bool{"HTTP1": false, "HTTP2": true} {
		t.Run(name, func(t *testing.T) {
			s := &site{T: t, clock: clocktest.New(), dir: t.TempDir(), handled: make(chan struct{}, 1)}
			store, err := memstore.New(&memstore.Options{Now: s.clock.Now})
			require.NoError(t, err)
			s.limits = []quota.Limit{quota.MaxBytes(limit)}
			limits := func(context.Context, string) ([]quota.Limit, error) { return s.limits, nil }
			s.quota, err = quota.New(store, &quota.Options{Now: s.clock.Now, Limits: limits})
			require.NoError(t, err)
			defer s.quota.Close()

			next := handler(s)
			s.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				defer func() { s.handled <- struct{}{} }()
				assert.Equal(t, http2, r.ProtoMajor == 2)
				next.ServeHTTP(w, r)
			}))
			s.EnableHTTP2 = http2
			s.StartTLS()
			defer s.Close()
			test(s)
		})
	}
}

// send returns once the handler has too.
func (s *site) send(method, url string, body io.Reader, header ...string) exampletest.Answer {
	defer func() { <-s.handled }()
	return exampletest.Send(s.T, s.Client(), method, url, body, append(header, "X-User", "ada")...)
}

func (s *site) tus(method, url string, body io.Reader, header ...string) exampletest.Answer {
	return s.send(method, url, body, append(header, "Tus-Resumable", "1.0.0")...)
}

func (s *site) create(status, size int) (url string) {
	s.Helper()
	answer := s.tus(http.MethodPost, s.URL+"/files/", nil, "Upload-Length", strconv.Itoa(size), "Upload-Metadata", "owner Ym9i")
	require.Equal(s, status, answer.Status, answer.Body)
	return answer.Header.Get("Location")
}

func sized(n int) io.Reader { return strings.NewReader(strings.Repeat("x", n)) }

func (s *site) patch(url string, offset int, body io.Reader) int {
	return s.tus(http.MethodPatch, url, body, "Upload-Offset", strconv.Itoa(offset), "Content-Type", "application/offset+octet-stream").Status
}

// A breakOff fails once the server has stored so many bytes.
type breakOff struct {
	*site
	url    string
	stored int
}

func (b breakOff) Read([]byte) (int, error) {
	servertest.Await(b, "the piece to be stored", func() error {
		info, err := os.Stat(filepath.Join(b.dir, filepath.Base(b.url)))
		if err == nil && info.Size() < int64(b.stored) {
			err = fmt.Errorf("%d bytes are", info.Size())
		}
		return err
	})
	return 0, io.ErrUnexpectedEOF
}

// sendInPieces sends 30 MB, in requests of which all but the last break off.
func (s *site) sendInPieces(url string) {
	for offset := 0; offset < 28*mb; offset += 7 * mb {
		require.Zero(s, s.patch(url, offset, io.MultiReader(sized(7*mb), breakOff{s, url, offset + 7*mb})))
	}
	require.Equal(s, http.StatusNoContent, s.patch(url, 28*mb, sized(2*mb)))
}

func (s *site) stands(files, bytes, held int64) {
	s.Helper()
	used, err := s.quota.Get(s.Context(), "ada", s.quota.Today())
	require.NoError(s, err)
	assert.Equal(s, quota.Usage{Files: files, Bytes: bytes}, used)
	allowances, err := s.quota.Remaining(s.Context(), "ada")
	require.NoError(s, err)
	assert.Equal(s, held, allowances[0].Held)
}

func withHooks(s *site) http.Handler {
	handler, err := newHandler(s.quota, s.dir)
	require.NoError(s, err)
	return handler
}

func TestAFileThatIsTooLargeIsRefusedAtCreation(t *testing.T) {
	for name, handler := range map[string]func(*site) http.Handler{"hooks": withHooks, "middleware": behindMiddleware} {
		t.Run(name, func(t *testing.T) {
			inBothProtocols(t, 10*mb, handler, func(s *site) {
				s.create(http.StatusRequestEntityTooLarge, 30*mb)
				s.stands(0, 0, 0)
			})
		})
	}
}

func TestPiecesAreOneFile(t *testing.T) {
	inBothProtocols(t, 40*mb, withHooks, func(s *site) {
		url := s.create(http.StatusCreated, 30*mb)
		s.stands(0, 0, 30*mb)
		s.create(http.StatusTooManyRequests, 30*mb)
		s.sendInPieces(url)
		assert.Equal(s, http.StatusNoContent, s.patch(url, 30*mb, nil))
		s.stands(1, 30*mb, 0)

		assert.Equal(s, http.StatusNoContent, s.tus(http.MethodDelete, url, nil).Status)
		assert.Equal(s, http.StatusNoContent, s.tus(http.MethodDelete, s.create(http.StatusCreated, 40*mb), nil).Status)
		s.create(http.StatusCreated, 0)
		s.stands(1, 0, 0)
		assert.Equal(s, http.StatusNotImplemented, s.tus(http.MethodPost, s.URL+"/files/", nil, "Upload-Defer-Length", "1").Status)
	})
}

func TestAnUploadThatOutlastsItsLeaseNeedsRoomAgain(t *testing.T) {
	inBothProtocols(t, 100, withHooks, func(s *site) {
		first := s.create(http.StatusCreated, 60)
		s.clock.Advance(lease + time.Hour)
		second := s.create(http.StatusCreated, 60)
		assert.Equal(s, http.StatusTooManyRequests, s.patch(first, 0, sized(60)))
		assert.Equal(s, http.StatusNotFound, s.tus(http.MethodHead, first, nil).Status)
		assert.Equal(s, http.StatusNoContent, s.patch(second, 0, sized(60)))
		s.stands(1, 60, 0)
	})
}

func TestRunsOnLevelDB(t *testing.T) {
	url, _ := exampletest.Start(t, func(ctx context.Context, stdout io.Writer) error {
		return run(ctx, 0, t.TempDir(), 100, stdout)
	})
	for size, want := range map[int]int{100: http.StatusCreated, 101: http.StatusRequestEntityTooLarge} {
		assert.Equal(t, want, exampletest.Send(t, http.DefaultClient, http.MethodPost, url+"/files/", sized(size), "X-User", "ada", "Tus-Resumable", "1.0.0",
			"Upload-Length", strconv.Itoa(size), "Content-Type", "application/offset+octet-stream").Status)
	}
}
