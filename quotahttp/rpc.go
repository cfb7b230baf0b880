package quotahttp

// gRPC, gRPC-Web and Connect's streams answer 200 whatever becomes of a call.
// This file translates between their statuses and those of HTTP.

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"

	"github.com/quota/quota/internal/web/problem"
)

const grpcStatusHeader = "Grpc-Status"

// A protocol is known by a content type, and says where a call's status is.
type protocol int

const (
	plainHTTP     protocol = iota // and Connect's unary calls
	grpc                          // in a trailer
	grpcWeb                       // in a header, or else in the body's last frame
	grpcWebText                   // the same, with the body in base64
	connectStream                 // in the body's last frame
)

func protocolOf(header http.Header) protocol {
	kind, _, _ := strings.Cut(header.Get("Content-Type"), ";")
	kind, _, _ = strings.Cut(kind, "+")
	switch kind {
	case "application/grpc":
		return grpc
	case "application/grpc-web":
		return grpcWeb
	case "application/grpc-web-text":
		return grpcWebText
	case "application/connect":
		return connectStream
	}
	return plainHTTP
}

// An rpcCode is the status of a call, as gRPC and as Connect write it.
type rpcCode struct{ number, name string }

var (
	codeOK                = rpcCode{"0", "ok"}
	codeCanceled          = rpcCode{"1", "canceled"}
	codeUnknown           = rpcCode{"2", "unknown"}
	codeInvalidArgument   = rpcCode{"3", "invalid_argument"}
	codeDeadlineExceeded  = rpcCode{"4", "deadline_exceeded"}
	codeResourceExhausted = rpcCode{"8", "resource_exhausted"}
	codeInternal          = rpcCode{"13", "internal"}
	codeUnavailable       = rpcCode{"14", "unavailable"}
	codeUnauthenticated   = rpcCode{"16", "unauthenticated"}
)

func (c rpcCode) is(code string) bool { return code == c.number || code == c.name }

// statusOfCode tells the failures that a hang-up alone can cause from the rest.
func statusOfCode(code string) int {
	if codeOK.is(code) {
		return http.StatusOK
	}
	for _, c := range []rpcCode{codeCanceled, codeUnknown, codeDeadlineExceeded, codeInternal, codeUnavailable} {
		if c.is(code) {
			return http.StatusInternalServerError
		}
	}
	return http.StatusBadRequest
}

func codeOfRefusal(status int) rpcCode {
	switch status {
	case http.StatusTooManyRequests, http.StatusRequestEntityTooLarge:
		return codeResourceExhausted
	case http.StatusUnauthorized:
		return codeUnauthenticated
	case http.StatusBadRequest:
		return codeInvalidArgument
	case http.StatusServiceUnavailable:
		return codeUnavailable
	}
	return codeInternal
}

// readCall replaces the 200 of a call with the status that its code stands for.
// It returns false if the call has ended in good order, and yet shows no code.
func (o *outcome) readCall(frames *frameScanner) bool {
	if o.status > http.StatusOK || protocolOf(o.header) == plainHTTP {
		return true
	}
	code := cmp.Or(o.header.Get(grpcStatusHeader), o.header.Get(http.TrailerPrefix+grpcStatusHeader))
	if frames == nil {
		o.clientLeft = o.left // a trailer is yet to be sent
	} else if code == "" {
		code = frames.code()
	}
	switch {
	case code != "":
		o.status = statusOfCode(code)
	case o.left || !o.returned:
		o.status = 0 // the answer broke off before it said anything
	default:
		return false
	}
	return true
}

// A connectEnd is the last frame of a Connect stream.
type connectEnd struct {
	Error *connectError `json:"error"`
}

type connectError struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

// refuseCall answers with p if r is a call, and reports whether it is. Its
// client would take a plain 429 for an outage, and try again.
func refuseCall(w http.ResponseWriter, r *http.Request, p problem.Problem) bool {
	code := codeOfRefusal(p.Status)
	failure := &connectError{Code: code.name, Message: p.Detail}
	contentType := r.Header.Get("Content-Type")
	setStatus := func(prefix string) {
		w.Header().Set(prefix+grpcStatusHeader, code.number)
		w.Header().Set(prefix+"Grpc-Message", url.PathEscape(p.Detail))
	}
	switch protocolOf(r.Header) {
	case grpc:
		send(w, http.StatusOK, contentType, nil)
		setStatus(http.TrailerPrefix)
	case grpcWeb, grpcWebText:
		setStatus("")
		send(w, http.StatusOK, contentType, nil)
	case connectStream:
		end := jsonOf(connectEnd{failure})
		prefix := binary.BigEndian.AppendUint32([]byte{connectEndFlag}, uint32(len(end)))
		send(w, http.StatusOK, contentType, append(prefix, end...))
	default:
		if r.Header.Get("Connect-Protocol-Version") == "" {
			return false
		}
		send(w, p.Status, "application/json", jsonOf(failure))
	}
	return true
}

// codeInConnectEnd returns "" if frame is no JSON.
func codeInConnectEnd(frame []byte) string {
	var end connectEnd
	switch {
	case json.Unmarshal(frame, &end) != nil:
		return ""
	case end.Error == nil:
		return codeOK.name
	}
	return cmp.Or(end.Error.Code, codeUnknown.name)
}

// codeInWebTrailers returns "" if frame has no status.
func codeInWebTrailers(frame []byte) string {
	for line := range strings.Lines(string(frame)) {
		if name, value, _ := strings.Cut(line, ":"); strings.EqualFold(name, grpcStatusHeader) {
			return strings.TrimSpace(value)
		}
	}
	return ""
}
