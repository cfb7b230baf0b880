package quotaapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/web/problem"
)

// A failure is an error in words that the client may read. The text of other errors
// is only logged, as it names servers.
type failure struct {
	status       int
	code, detail string
}

func (f *failure) Error() string { return f.detail }

var (
	errUnauthorized = &failure{http.StatusUnauthorized, "unauthorized", `give the API's token in the header "Authorization: Bearer TOKEN"`}
	errNoPath       = &failure{http.StatusNotFound, "not_found", `no route has this path; in a user or an id, write "/" as %2F and "." as %2E`}
	errNoMethod     = &failure{http.StatusMethodNotAllowed, "method_not_allowed", "this path takes the methods in the header Allow"}
	errSlowBody     = &failure{http.StatusRequestTimeout, "timeout", "the body came too slowly"}
	errIDUsed       = &failure{http.StatusConflict, "id_used", "an upload with this id has been committed; give the next one another id"}
	errOverflow     = &failure{http.StatusUnprocessableEntity, "overflow", "the day's value would not fit in 64 bits, so nothing was counted"}
	errDamaged      = &failure{http.StatusInternalServerError, "damaged", "a counter of this user is damaged, so nothing was counted; see the server's log"}
	errInternal     = &failure{http.StatusInternalServerError, "internal", "the server failed, and nothing was counted; see its log"}
	errOverloaded   = &failure{http.StatusServiceUnavailable, "overloaded", "the server has too many calls in hand, so nothing was counted; try again"}
	errUnavailable  = &failure{http.StatusServiceUnavailable, "unavailable", "the store is unavailable, so nothing was counted; try again"}
	errUnknown      = &failure{http.StatusGatewayTimeout, "outcome_unknown", "the store did not answer, so this may have counted; repeat it only under the same id"}
)

func invalidf(format string, args ...any) error {
	return &failure{http.StatusBadRequest, "invalid", fmt.Sprintf(format, args...)}
}

func tooLargef(format string, args ...any) error {
	return &failure{http.StatusRequestEntityTooLarge, "too_large", fmt.Sprintf(format, args...)}
}

// blameClient is for a call whose [quota.ErrInvalid] is about its arguments. From a
// call that checks limits, that error can also mean that the server's limits are wrong.
func blameClient(err error) error {
	if errors.Is(err, quota.ErrInvalid) {
		return invalidf("%v", err)
	}
	return err
}

// countedNothing is for a call that changes no counter, whatever became of its writes.
func countedNothing(err error) error {
	if errors.Is(err, quota.ErrOutcomeUnknown) {
		return fmt.Errorf("%w: %v", quota.ErrUnavailable, err) //nolint:errorlint // it must no longer match
	}
	return err
}

func failureOf(err error) *failure {
	if f, ok := errors.AsType[*failure](err); ok {
		return f
	}
	switch {
	case errors.Is(err, quota.ErrOutcomeUnknown): // first, as it can wrap any of the others
		return errUnknown
	case errors.Is(err, quota.ErrIDUsed):
		return errIDUsed
	case errors.Is(err, quota.ErrOverflow):
		return errOverflow
	case errors.Is(err, quota.ErrCorrupt):
		return errDamaged
	case errors.Is(err, quota.ErrUnavailable), errors.Is(err, quota.ErrClosed), errors.Is(err, context.DeadlineExceeded):
		return errUnavailable
	}
	return errInternal
}

// explain returns what the client is told of err, and logs a fault of the server.
func (h *handler) explain(ctx context.Context, err error) problem.Problem {
	if over, refused := errors.AsType[*quota.LimitError](err); refused {
		return problem.Refusal(over)
	}
	f := failureOf(err)
	if f.status >= http.StatusInternalServerError {
		h.faults.Do(func() { h.opts.Logger.ErrorContext(ctx, "quotaapi: calls are failing", "error", err) })
	}
	return problem.Problem{Status: f.status, Code: f.code, Detail: f.detail}
}

// describe sets the headers that go with p.
func (h *handler) describe(header http.Header, p problem.Problem) {
	header.Set("Content-Type", problem.ContentType)
	header.Set("X-Content-Type-Options", "nosniff")
	p.SetRetryAfter(header, h.client.Now())
	switch {
	case p.Status == http.StatusUnauthorized:
		header.Set("WWW-Authenticate", "Bearer")
	case p.Code == errOverloaded.code:
		header.Set("Retry-After", "1")
	case p.Code == "too_large":
		header.Set("Connection", "close") // or the server waits for more of the body before it answers
	}
}

// logUnknown leaves what an operator needs to check a write by hand.
func (h *handler) logUnknown(ctx context.Context, user, id string, delta quota.Usage, err error) {
	if errors.Is(err, quota.ErrOutcomeUnknown) {
		h.opts.Logger.WarnContext(ctx, "quotaapi: a write may or may not have counted",
			"user", user, "id", id, "files", delta.Files, "bytes", delta.Bytes, "error", err)
	}
}
