package quotaapi

import (
	"cmp"
	"context"
	_ "embed"
	"net/http"
	"net/url"
	"strings"
)

const (
	userPattern   = "/v1/users/{user}"
	uploadPattern = userPattern + "/uploads/{id}"
	tusdPath      = "/v1/hooks/tusd"

	maxBody      = 4 << 10
	maxBatchBody = 1 << 20
	// A hook quotes the uploader's headers and metadata. tusd takes 1 MiB of each, which
	// JSON can make six times as long. With a lower limit, an uploader who pads the
	// last request would have the hook refused, and the file for nothing.
	maxHookBody = 16 << 20
)

//go:embed openapi.json
var openAPI []byte

// A call is what a route needs of a request.
type call struct {
	user, id string
	query    string
	body     []byte
}

type route struct {
	name            string
	method, pattern string
	maxBody         int64
	status          int // of a success
	// serve returns the answer as JSON.
	serve func(*handler, context.Context, call) ([]byte, error)
}

var routes = []route{
	{"reserve", http.MethodPut, uploadPattern, maxBody, http.StatusOK, (*handler).reserve},
	{"commit", http.MethodPost, uploadPattern + "/commit", maxBody, http.StatusOK, (*handler).commit},
	{"release", http.MethodDelete, uploadPattern, maxBody, http.StatusNoContent, (*handler).release},
	{"events", http.MethodPost, "/v1/events", maxBatchBody, http.StatusOK, (*handler).applyEvents},
	{"limits", http.MethodGet, userPattern + "/limits", maxBody, http.StatusOK, (*handler).showLimits},
	{"days", http.MethodGet, userPattern + "/days", maxBody, http.StatusOK, (*handler).showDays},
	{"tusd", http.MethodPost, tusdPath, maxHookBody, http.StatusOK, (*handler).answerTusd},
	{"openapi", http.MethodGet, "/openapi.json", maxBody, http.StatusOK, (*handler).showOpenAPI},
}

var noRoute = &route{name: "none"}

func (*handler) showOpenAPI(context.Context, call) ([]byte, error) { return openAPI, nil }

func (r *route) bodyTooLarge() error {
	return tooLargef("the body has more than %d bytes", r.maxBody)
}

// A path is a request's path with the user and the id taken out.
type path struct {
	pattern  string
	user, id string
}

// parsePath does what [http.ServeMux] would, but takes any text for a user or an id.
// ServeMux redirects a path with "..", and has no match for a user "/".
func parsePath(u *url.URL) path {
	// EscapedPath would not do. If the client left one character unescaped, it escapes
	// the path anew, and the "%2F" in a user then splits the path.
	raw := cmp.Or(u.RawPath, u.EscapedPath())
	rest, hasUser := strings.CutPrefix(raw, "/v1/users/")
	if !hasUser {
		return path{pattern: raw}
	}
	user, rest := cutSegment(rest)
	afterUploads, hasID := strings.CutPrefix(rest, "/uploads/")
	if !hasID {
		return path{pattern: userPattern + rest, user: user}
	}
	id, rest := cutSegment(afterUploads)
	return path{pattern: uploadPattern + rest, user: user, id: id}
}

// cutSegment returns the text before the first slash unescaped, and the rest as it is.
func cutSegment(raw string) (segment, rest string) {
	escaped, _, _ := strings.Cut(raw, "/")
	segment, _ = url.PathUnescape(escaped) // the server has refused a bad escape
	return segment, raw[len(escaped):]
}

func (p path) route(method string) *route {
	for i := range routes {
		if routes[i].method == method && routes[i].pattern == p.pattern {
			return &routes[i]
		}
	}
	return noRoute
}

// methods returns the value of the header Allow.
func (p path) methods() string {
	var methods []string
	for _, r := range routes {
		if r.pattern == p.pattern {
			methods = append(methods, r.method)
		}
	}
	return strings.Join(methods, ", ")
}
