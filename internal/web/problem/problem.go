// Package problem is the body of an error in the middleware and the API, so that a
// client reads a refusal from either in the same way.
package problem

import (
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"github.com/quota/quota"
)

// ContentType is that of a [Problem] as JSON.
const ContentType = "application/problem+json"

// A Problem is an error in the format of RFC 9457.
type Problem struct {
	Status int    `json:"status"`
	Detail string `json:"detail"`
	// Code names the cause for programs. A refusal has its limit instead.
	Code string `json:"code,omitempty"`

	*Allowance
	Want    int64     `json:"want,omitzero"`
	RetryAt time.Time `json:"retry_at,omitzero"`
}

// An Allowance has its limit's period in words, which [quota.Limit] has only as a number.
type Allowance struct {
	Limit Limit `json:"limit"` // hides the one below
	quota.Allowance
}

// A Limit is that of an [Allowance].
type Limit struct {
	quota.Limit
	Period string `json:"period"`
}

// AllowanceOf returns a as clients read it.
func AllowanceOf(a quota.Allowance) Allowance { return Allowance{Limit{a.Limit, a.Limit.Period()}, a} }

// Refusal is a 429, or a 413 if waiting cannot help.
func Refusal(over *quota.LimitError) Problem {
	p := Problem{
		Status: http.StatusTooManyRequests, Detail: over.Error(),
		Allowance: new(AllowanceOf(over.Allowance)), Want: over.Want, RetryAt: over.RetryAt,
	}
	if over.RetryAt.IsZero() {
		p.Status = http.StatusRequestEntityTooLarge
	}
	return p
}

// SetRetryAfter tells the client how long to wait, if waiting can help.
func (p Problem) SetRetryAfter(header http.Header, now time.Time) {
	switch p.Status {
	case http.StatusTooManyRequests:
		seconds := (p.RetryAt.Sub(now) + time.Second - 1) / time.Second
		header.Set("Retry-After", strconv.FormatInt(max(int64(seconds), 1), 10))
	case http.StatusServiceUnavailable:
		header.Set("Retry-After", "10") // a little over a usual failover
	}
}

// JSON returns p with the title of its status, on one line.
func (p Problem) JSON() []byte {
	text, _ := json.Marshal(struct { // p holds nothing that JSON lacks
		Title string `json:"title"`
		Problem
	}{http.StatusText(p.Status), p})
	return append(text, '\n')
}
