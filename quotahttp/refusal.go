package quotahttp

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/quota/quota"
)

// A problem is a refusal, in the format of RFC 9457.
type problem struct {
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`
	*quota.Allowance
	Want    int64     `json:"want,omitzero"`
	RetryAt time.Time `json:"retry_at,omitzero"`
}

// problemOf keeps the text of other errors than a limit's from the client, as
// it names servers.
func problemOf(err error) problem {
	over, refused := errors.AsType[*quota.LimitError](err)
	if !refused {
		p := problem{Status: http.StatusInternalServerError, Detail: "The upload limits could not be checked."}
		if down(err) {
			p.Status = http.StatusServiceUnavailable
		}
		return p
	}
	p := problem{
		Status: http.StatusTooManyRequests, Detail: over.Error(),
		Allowance: &over.Allowance, Want: over.Want, RetryAt: over.RetryAt,
	}
	if over.RetryAt.IsZero() {
		p.Status = http.StatusRequestEntityTooLarge
	}
	return p
}

// refuse answers r with p, and leaves the rest of its body to d.
func (m *Middleware) refuse(w http.ResponseWriter, r *http.Request, d *drain, p problem) {
	header := w.Header()
	switch p.Status {
	case http.StatusUnauthorized:
		if header.Get("WWW-Authenticate") == "" {
			header.Set("WWW-Authenticate", m.opts.Challenge)
		}
	case http.StatusTooManyRequests:
		seconds := (p.RetryAt.Sub(m.client.Now()) + time.Second - 1) / time.Second
		header.Set("Retry-After", strconv.FormatInt(max(int64(seconds), 1), 10))
	case http.StatusServiceUnavailable:
		header.Set("Retry-After", "10") // a little over a usual failover
	}
	if r.Header.Get(tusHeader) != "" {
		header.Set(tusHeader, tusVersion)
	}
	if d.applies() {
		header.Set("Connection", "close") // or the server waits for more of the body before it answers
		d.due.Store(true)
	}
	if refuseCall(w, r, p) {
		return
	}
	p.Title = http.StatusText(p.Status)
	send(w, p.Status, "application/problem+json", jsonOf(p))
}

func jsonOf(value any) []byte {
	text, _ := json.Marshal(value) // these values hold nothing that JSON lacks
	return append(text, '\n')
}

// send states the length of body, so that the client has the whole answer while
// the drain keeps the handler from returning.
func send(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if w.Header().Get("Content-Encoding") == "" { // or an outer handler is about to change the length
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	}
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the client has left
}
