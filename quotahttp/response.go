package quotahttp

import (
	"iter"
	"log/slog"
	"maps"
	"net/http"
	"sync"
)

// An outcome is what became of an upload, as far as the middleware can see.
type outcome struct {
	// What held when the answer began.
	status     int  // zero if it has not
	stated     bool // by WriteHeader or a flush, and not just implied by a write
	clientLeft bool
	fromTus    bool

	// What held when the handler ended.
	returned bool // and did not panic
	left     bool
	stopped  error
	header   http.Header // a copy, as the original must not be read once the request has ended
}

func (o *outcome) begin(status int, header http.Header, clientLeft bool) {
	o.status = status
	o.clientLeft = clientLeft
	o.fromTus = speaksTus(header)
}

// A response notes the handler's status. If the upload has been stopped, it
// sends the reason in place of whatever the handler made of the read error.
type response struct {
	http.ResponseWriter
	upload  *upload
	request *http.Request
	front   http.ResponseWriter // what the handler writes to: this, or gin's writer on top of it
	before  http.Header         // what outer handlers had set

	outcome  outcome
	frames   *frameScanner // nil unless the answer is a call's, with its status in the body
	replaced bool
	finished bool // the handler has ended, so a write is a framework's

	mu      sync.Mutex
	waiting []*settlement // for the answer to begin
}

func newResponse(w http.ResponseWriter, r *http.Request, u *upload) *response {
	answer := &response{ResponseWriter: w, upload: u, request: r, before: w.Header().Clone()}
	answer.front = answer
	answer.slipUnderGin()
	return answer
}

// Header keeps a handler from adding trailers to a refusal.
func (w *response) Header() http.Header {
	if w.replaced {
		return http.Header{}
	}
	return w.ResponseWriter.Header()
}

func (w *response) WriteHeader(status int) {
	final := status >= http.StatusOK || status == http.StatusSwitchingProtocols
	if final && w.outcome.status == 0 {
		w.start(status)
		w.outcome.stated = true
	}
	if !w.replaced {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *response) Write(p []byte) (int, error) {
	w.start(http.StatusOK)
	if w.replaced {
		return len(p), nil
	}
	w.upload.digestAnswer(p)
	if w.frames == nil {
		return w.ResponseWriter.Write(p)
	}
	// A client may leave as soon as it has read the status, and that is no hang-up.
	w.outcome.clientLeft = w.upload.clientLeft()
	n, err := w.ResponseWriter.Write(p)
	w.frames.scan(p[:n])
	return n, err
}

// Flush implements [http.Flusher].
func (w *response) Flush() { _ = w.FlushError() }

// FlushError serves [http.ResponseController].
func (w *response) FlushError() error {
	w.start(http.StatusOK)
	w.outcome.stated = true
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap serves [http.ResponseController].
func (w *response) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// start fixes the status, unless the answer has begun.
func (w *response) start(status int) {
	if w.outcome.status != 0 {
		return
	}
	w.outcome.begin(status, w.Header(), w.upload.clientLeft())
	w.refuseIfStopped()
	if !w.replaced && status/100 == 2 {
		w.upload.checkTaken()
		w.frames = newFrameScanner(w.Header())
	}
	w.mu.Lock()
	waiting := w.waiting
	w.mu.Unlock()
	for _, s := range waiting {
		s.answered(status, w.Header())
	}
}

// notify has s told when the answer begins.
func (w *response) notify(s *settlement) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waiting = append(w.waiting, s)
}

func (w *response) refuseIfStopped() {
	err := w.upload.refusal()
	if err == nil || w.finished {
		return
	}
	clear(w.Header())
	maps.Copy(w.Header(), w.before)
	w.upload.m.refuse(w.ResponseWriter, w.request, w.upload.drain, problemOf(err))
	w.replaced = true
}

// finish is called when the handler has ended. It closes the meter, and returns
// the outcome so far.
func (w *response) finish(returned bool) outcome {
	u := w.upload
	o := w.outcome
	o.returned = returned
	o.left = u.clientLeft()
	o.header = w.Header().Clone()

	chosen, sent := frameworkStatus(w.front)
	if chosen != 0 && chosen != o.status && !w.replaced {
		o.begin(chosen, o.header, o.left)
		o.stated = true
	}
	if returned && w.outcome.status == 0 && !sent {
		w.finishUnsent(o.status)
	}
	w.finished = true
	o.stopped = u.closeMeter()

	if !o.readCall(w.frames) {
		u.lockAndLog(slog.LevelWarn, "quotahttp: a call whose status cannot be read counts as a success", o)
	}
	return o
}

// finishUnsent does what start would have done, for a handler that has returned
// with nothing sent. chosen is the status that it left with gin, if any.
func (w *response) finishUnsent(chosen int) {
	if err := w.upload.refusal(); err != nil {
		status := problemOf(err).Status
		w.front.WriteHeader(status) // gin only notes it, for its log
		w.start(status)
	} else if chosen/100 == 2 || chosen == 0 && !w.mayAnswerLate() {
		w.upload.checkTaken()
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
