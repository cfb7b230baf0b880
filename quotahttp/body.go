package quotahttp

import (
	"bytes"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
)

// A countedBody knows how much has been read from it.
type countedBody struct {
	io.ReadCloser
	read atomic.Int64
}

func (b *countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.read.Add(int64(n))
	return n, err
}

// A peekableBody can tell whether other code has emptied it.
type peekableBody struct {
	io.Closer

	mu      sync.Mutex // held for the whole of a read
	reader  io.Reader
	touched bool
}

func newPeekableBody(body io.ReadCloser) *peekableBody {
	return &peekableBody{Closer: body, reader: body}
}

func (b *peekableBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.touched = true
	return b.reader.Read(p)
}

// foundEmpty reads one byte ahead, and reports whether there was none. It looks
// only once, and only if Read has never been called.
func (b *peekableBody) foundEmpty() bool {
	if !b.mu.TryLock() {
		return false
	}
	defer b.mu.Unlock()
	if b.touched {
		return false
	}
	b.touched = true
	first := make([]byte, 1)
	n, err := b.reader.Read(first)
	if err != nil {
		b.reader = failedReader{err}
	}
	b.reader = io.MultiReader(bytes.NewReader(first[:n]), b.reader)
	return n == 0
}

type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }

// mayAwaitContinue reports whether the client may hold back the body until the
// first read asks for it. The server hides the Expect header in HTTP/2.
func mayAwaitContinue(r *http.Request) bool {
	return r.ProtoMajor > 1 || strings.EqualFold(r.Header.Get("Expect"), "100-continue")
}
