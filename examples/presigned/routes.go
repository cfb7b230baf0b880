package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/quota/quota"
)

func (s *service) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST /uploads", route(func(ctx context.Context, user string, r *http.Request) (ticket, error) {
		bytes, err := strconv.ParseUint(r.FormValue("bytes"), 10, 63)
		if err != nil {
			return ticket{}, fmt.Errorf("%w: send the file's size in the field bytes", quota.ErrInvalid)
		}
		return s.begin(ctx, user, r.FormValue("name"), int64(bytes))
	}))
	mux.Handle("POST /uploaded", route(func(ctx context.Context, user string, r *http.Request) (struct{}, error) {
		return struct{}{}, s.finish(ctx, user, r.FormValue("key"))
	}))
	mux.Handle("DELETE /files", route(func(ctx context.Context, user string, r *http.Request) (struct{}, error) {
		return struct{}{}, s.delete(ctx, user, r.FormValue("name"))
	}))
	mux.Handle("GET /usage", route(func(ctx context.Context, user string, _ *http.Request) ([]quota.Allowance, error) {
		return s.quota.Remaining(ctx, user)
	}))
	return mux
}

// route answers with the result of call as JSON. A client that hangs up does not stop the call.
func route[T any](call func(ctx context.Context, user string, r *http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), time.Minute)
		defer cancel()
		result, err := call(ctx, r.Header.Get("X-User"), r)
		if err != nil {
			fail(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		encoder := json.NewEncoder(w)
		encoder.SetEscapeHTML(false) // so that a URL can be pasted
		_ = encoder.Encode(result)   // fails only if the client has left
	}
}

func fail(w http.ResponseWriter, err error) {
	switch over, refused := errors.AsType[*quota.LimitError](err); {
	case refused && over.RetryAt.IsZero():
		http.Error(w, err.Error(), http.StatusRequestEntityTooLarge)
	case refused:
		http.Error(w, err.Error(), http.StatusTooManyRequests)
	case errors.Is(err, quota.ErrInvalid):
		http.Error(w, err.Error(), http.StatusBadRequest)
	case errors.Is(err, errNoUpload):
		http.Error(w, errNoUpload.Error(), http.StatusNotFound)
	case errors.Is(err, errIncomplete):
		http.Error(w, err.Error(), http.StatusConflict)
	default: // the text names servers
		slog.Error("a request failed", "error", err)
		http.Error(w, "try again later", http.StatusServiceUnavailable)
	}
}
