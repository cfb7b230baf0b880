package quotahttp

import (
	"bytes"
	"io"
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

// peek reports whether body has nothing left, and returns one that reads as
// body would have.
func peek(body io.ReadCloser) (same io.ReadCloser, empty bool) {
	first, rest := make([]byte, 1), io.Reader(body)
	n, err := body.Read(first)
	if err != nil {
		rest = failedReader{err}
	}
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(first[:n]), rest), body}, n == 0
}

type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }
