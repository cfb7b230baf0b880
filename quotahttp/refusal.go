package quotahttp

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/web/problem"
)

// problemOf keeps the text of other errors than a limit's from the client, as
// it names servers.
func problemOf(err error) problem.Problem {
	if over, refused := errors.AsType[*quota.LimitError](err); refused {
		return problem.Refusal(over)
	}
	p := problem.Problem{Status: http.StatusInternalServerError, Detail: "The upload limits could not be checked."}
	if down(err) {
		p.Status = http.StatusServiceUnavailable
	}
	return p
}

// refuse answers r with p, and leaves the rest of its body to d.
func (m *Middleware) refuse(w http.ResponseWriter, r *http.Request, d *drain, p problem.Problem) {
	header := w.Header()
	if p.Status == http.StatusUnauthorized && header.Get("WWW-Authenticate") == "" {
		header.Set("WWW-Authenticate", m.opts.Challenge)
	}
	p.SetRetryAfter(header, m.client.Now())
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
	send(w, p.Status, problem.ContentType, p.JSON())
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
