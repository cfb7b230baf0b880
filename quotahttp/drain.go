package quotahttp

import (
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

// The bounds of a drain, which keep a refused client from holding the server.
const (
	maxDrainBytes = 64 << 20
	maxDrainTime  = 5 * time.Second
)

// A drain discards the rest of a refused body. To close an HTTP/1 connection
// with data unread resets it, and a sender that is still writing, such as nginx,
// then reports the reset and never reads the refusal.
//
// Nested middlewares share the drain of the outermost. It runs after they have
// all given back their room, and reads past their meters.
type drain struct {
	request *http.Request
	body    *countedBody
	due     atomic.Bool
}

// applies reports whether a refusal can leave data on the connection. HTTP/2
// ends the one stream, and needs no drain.
func (d *drain) applies() bool { return d.request.ProtoMajor == 1 && d.request.ContentLength != 0 }

// run sends the refusal that was written to w, and then drains the body.
func (d *drain) run(w http.ResponseWriter) {
	if !d.due.Load() || mayAwaitContinue(d.request) && d.body.read.Load() == 0 {
		return
	}
	control := http.NewResponseController(w)
	hasDeadline := control.SetReadDeadline(time.Now().Add(maxDrainTime)) == nil
	if canFlush(w) {
		_ = control.Flush() // if the client has left, so does the read fail
	}
	discard := func() { _, _ = io.CopyN(io.Discard, d.body, maxDrainBytes) }
	if hasDeadline {
		discard()
		return
	}
	// A wrapper hides the connection. The server breaks off this read when the
	// handler returns.
	done := make(chan struct{})
	go func() {
		defer close(done)
		discard()
	}()
	select {
	case <-done:
	case <-time.After(maxDrainTime):
	}
}

// canFlush asks the innermost writer, since echo's claims that it can flush, and
// panics if the one beneath it cannot.
func canFlush(w http.ResponseWriter) (can bool) {
	for writer := range writersOf(w) {
		_, can = writer.(http.Flusher)
	}
	return can
}
