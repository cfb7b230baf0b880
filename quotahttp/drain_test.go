package quotahttp_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotahttp"
)

// zeros is a body without an end.
type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

// opaque hides all that a writer can do but write, as many loggers do.
func opaque(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(struct{ http.ResponseWriter }{w}, r)
	})
}

func closing(w http.ResponseWriter, r *http.Request) {
	defer r.Body.Close()
	accept(w, r)
}

// sendThenRead posts size bytes, and reads nothing until all are sent.
func (s *service) sendThenRead(size, length int64, header ...string) (status int, err error) {
	conn, err := net.Dial("tcp", s.Listener.Addr().String())
	require.NoError(s, err)
	defer func() {
		conn.Close()
		<-s.served
	}()
	req, err := http.NewRequest(http.MethodPatch, s.URL, io.LimitReader(zeros{}, size))
	require.NoError(s, err)
	req.ContentLength = length
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	if err := req.Write(conn); err != nil {
		return 0, err
	}
	resp, err := http.ReadResponse(bufio.NewReader(conn), req)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return resp.StatusCode, err
}

func TestARefusalReachesAClientThatSendsEverythingFirst(t *testing.T) {
	const size = 20 * mb
	oneMB := []quota.Limit{quota.MaxBytes(mb)}
	for name, tc := range map[string]struct {
		setup  setup
		length int64
		user   string
		status int
	}{
		"at once":           {setup{limits: oneMB}, size, "ada", http.StatusRequestEntityTooLarge},
		"a stranger":        {setup{}, size, "stranger", http.StatusUnauthorized},
		"in the body":       {setup{limits: oneMB, handler: closing}, -1, "ada", http.StatusRequestEntityTooLarge},
		"deferred":          {setup{limits: oneMB, handler: closing, opts: quotahttp.Options{Deferred: true}}, size, "ada", http.StatusRequestEntityTooLarge},
		"an opaque wrapper": {setup{limits: oneMB, outer: opaque}, size, "ada", http.StatusRequestEntityTooLarge},
	} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, tc.setup)
			status, err := s.sendThenRead(size, tc.length, "User", tc.user)
			require.NoError(t, err)
			assert.Equal(t, tc.status, status)
			s.settled(0, 0)
		})
	}
}

func TestAnOuterMiddlewareChargesNothingThatIsDrained(t *testing.T) {
	team := serve(t, setup{})
	user := serve(t, setup{limits: tenMB, outer: team.limiter.Wrap})
	status, err := user.sendThenRead(20*mb, 20*mb, pieceHeader...) // for tus, every byte that is read counts
	require.NoError(t, err)
	assert.Equal(t, http.StatusRequestEntityTooLarge, status)
	team.settled(0, 0)
	user.settled(0, 0)
}

// A tallyReader adds what it reads to a total.
type tallyReader struct {
	io.ReadCloser
	total *atomic.Int64
}

func (r tallyReader) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	r.total.Add(int64(n))
	return n, err
}

func TestTheDrainIsBoundedInBytes(t *testing.T) {
	var read atomic.Int64
	s := serve(t, setup{limits: tenMB, outer: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			tallied := *r
			tallied.Body = tallyReader{r.Body, &read}
			next.ServeHTTP(w, &tallied)
		})
	}})
	_, err := s.sendThenRead(1<<30, 1<<30)
	require.Error(t, err)
	assert.LessOrEqual(t, read.Load(), int64(64<<20))
}

// A pipeListener accepts connections that work in a synctest bubble.
type pipeListener chan net.Conn

func (l pipeListener) Accept() (net.Conn, error) {
	if conn, open := <-l; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l pipeListener) Close() error {
	close(l)
	return nil
}

func (pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

func TestTheDrainIsBoundedInTime(t *testing.T) {
	for name, tc := range map[string]struct {
		outer      func(http.Handler) http.Handler
		answeredIn time.Duration
	}{
		"the server's writer": {func(next http.Handler) http.Handler { return next }, 0},
		"an opaque wrapper":   {opaque, 5 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { // where sleeping takes no time
				store, err := memstore.New(nil)
				require.NoError(t, err)
				client, err := quota.New(store, &quota.Options{Limits: quotatest.Limits(tenMB...)})
				require.NoError(t, err)
				defer client.Close()
				limiter, err := quotahttp.New(client, sender, quotahttp.FailClosed, nil)
				require.NoError(t, err)
				listener := make(pipeListener)
				server := &http.Server{Handler: tc.outer(limiter.Wrap(http.HandlerFunc(accept)))}
				go func() { _ = server.Serve(listener) }()
				defer server.Close()

				conn, serverEnd := net.Pipe()
				listener <- serverEnd
				began := time.Now()
				fmt.Fprintf(conn, "POST / HTTP/1.0\r\nContent-Length: %d\r\n\r\n", 20*mb)
				trickled := make(chan struct{})
				go func() {
					defer close(trickled)
					for err := error(nil); err == nil; _, err = conn.Write([]byte("x")) {
						time.Sleep(300 * time.Millisecond)
					}
				}()
				resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
				require.NoError(t, err)
				defer resp.Body.Close()
				assert.Equal(t, http.StatusRequestEntityTooLarge, resp.StatusCode)
				assert.Equal(t, tc.answeredIn, time.Since(began))
				_, _ = io.Copy(io.Discard, conn)
				assert.Equal(t, 5*time.Second, time.Since(began))
				<-trickled
			})
		})
	}
}
