package quotahttp

import (
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"strconv"
	"time"

	"github.com/quota/quota"
)

// A response notes the handler's status. If the upload has been stopped, it
// sends the reason in place of whatever the handler made of the read error.
type response struct {
	http.ResponseWriter
	upload   *upload
	before   http.Header // what outer handlers had set
	http1    bool
	replaced bool

	// What held when the answer began.
	status     int
	stated     bool // by WriteHeader or a flush, and not just implied by a write
	clientLeft bool
	fromTus    bool
}

func newResponse(w http.ResponseWriter, r *http.Request, u *upload) *response {
	return &response{ResponseWriter: w, upload: u, before: w.Header().Clone(), http1: r.ProtoMajor == 1}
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
		w.clientLeft, w.fromTus = w.upload.ctx.Err() != nil, w.Header().Get(tusHeader) != ""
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
		if w.http1 { // or the server waits for more of the body before it answers
			w.Header().Set("Connection", "close")
		}
		w.upload.m.refuse(w.ResponseWriter, err)
		w.replaced = true
	}
}

// A problem is an answer in the format of RFC 9457.
type problem struct {
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`
	*quota.Allowance
	Want    int64     `json:"want,omitzero"`
	RetryAt time.Time `json:"retry_at,omitzero"`
}

func (p problem) write(w http.ResponseWriter) {
	p.Title = http.StatusText(p.Status)
	w.Header().Set("Content-Type", "application/problem+json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(p) // fails only if the client has left
}

// refuse keeps the text of other errors from the client, as it names servers.
func (m *Middleware) refuse(w http.ResponseWriter, err error) {
	p := problem{Status: http.StatusInternalServerError, Detail: "The upload limits could not be checked."}
	if over, ok := errors.AsType[*quota.LimitError](err); ok {
		p = problem{
			Status: http.StatusRequestEntityTooLarge, Detail: over.Error(),
			Allowance: &over.Allowance, Want: over.Want, RetryAt: over.RetryAt,
		}
		if !over.RetryAt.IsZero() {
			p.Status = http.StatusTooManyRequests
			seconds := (over.RetryAt.Sub(m.client.Now()) + time.Second - 1) / time.Second
			w.Header().Set("Retry-After", strconv.FormatInt(max(int64(seconds), 1), 10))
		}
	} else if down(err) {
		p.Status = http.StatusServiceUnavailable
		w.Header().Set("Retry-After", "10") // a little over a usual failover
	}
	p.write(w)
}
