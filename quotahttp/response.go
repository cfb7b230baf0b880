package quotahttp

import (
	"iter"
	"maps"
	"net/http"
)

// A response notes the handler's status. If the upload has been stopped, it
// sends the reason in place of whatever the handler made of the read error.
type response struct {
	http.ResponseWriter
	upload   *upload
	before   http.Header // what outer handlers had set
	request  *http.Request
	replaced bool

	// What held when the answer began.
	status     int
	stated     bool // by WriteHeader or a flush, and not just implied by a write
	clientLeft bool
	fromTus    bool
}

func newResponse(w http.ResponseWriter, r *http.Request, u *upload) *response {
	return &response{ResponseWriter: w, upload: u, before: w.Header().Clone(), request: r}
}

func (w *response) WriteHeader(status int) {
	switch {
	case w.status != 0:
	case status < http.StatusOK && status != http.StatusSwitchingProtocols:
		w.ResponseWriter.WriteHeader(status)
	case w.start(status):
		w.stated = true
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *response) Write(p []byte) (int, error) {
	if !w.start(http.StatusOK) {
		return len(p), nil
	}
	w.upload.identity.answer.add(p)
	return w.ResponseWriter.Write(p)
}

// Flush implements [http.Flusher].
func (w *response) Flush() { _ = w.FlushError() }

// FlushError serves [http.ResponseController].
func (w *response) FlushError() error {
	w.stated = w.start(http.StatusOK)
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap serves [http.ResponseController].
func (w *response) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// start fixes the status, and reports whether the answer is the handler's.
func (w *response) start(status int) bool {
	if w.status == 0 {
		if status/100 == 2 {
			w.upload.checkTaken()
		}
		w.clientLeft, w.fromTus = w.upload.ctx.Err() != nil, speaksTus(w.Header())
		w.refuseIfStopped()
		w.status = status
	}
	return !w.replaced
}

// refuseIfStopped does nothing once an answer has begun.
func (w *response) refuseIfStopped() {
	if err := w.upload.refusal(); err != nil && w.status == 0 {
		clear(w.Header())
		maps.Copy(w.Header(), w.before)
		w.upload.m.refuse(w.ResponseWriter, w.request, w.upload.drain, problemOf(err))
		w.replaced = true
	}
}

// writersOf returns w and the writers that it wraps, outermost first.
func writersOf(w http.ResponseWriter) iter.Seq[http.ResponseWriter] {
	return func(yield func(http.ResponseWriter) bool) {
		for yield(w) {
			wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
			if !ok {
				return
			}
			w = wrapper.Unwrap()
		}
	}
}
