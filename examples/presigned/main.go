// Presigned limits uploads that go straight to object storage. The service
// reserves room when it signs a URL, and commits when the storage calls back,
// which could be in another process.
//
//	go run ./examples/presigned
//	url=$(curl -H 'X-User: 42' -d name=README.md -d bytes=$(wc -c <README.md) 127.0.0.1:8080/uploads)
//	curl -T README.md "$url"
//	curl -H 'X-User: 42' 127.0.0.1:8080/usage
//
// It believes the X-User header, and so listens on loopback only.
package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/examples/internal/demo"
)

const (
	urlLife = 15 * time.Minute
	// The lease also covers an upload that starts at the URL's last moment.
	lease = urlLife + time.Hour
)

func main() {
	var c demo.Config
	monthly := flag.Int64("bytes-a-month", 1<<30, "bytes that a user can upload in a calendar month")
	demo.Main(&c, func(ctx context.Context) error { return run(ctx, c, *monthly, os.Stdout) })
}

func run(ctx context.Context, c demo.Config, monthly int64, stdout io.Writer) error {
	opts := quota.Options{Limits: demo.Limits(quota.MaxBytes(monthly).PerMonth()), WarnAt: []int{80}}
	return c.WithClient(ctx, opts, func(client *quota.Client) error {
		storage := &bucket{dir: filepath.Join(c.Dir, "bucket"), secret: []byte(rand.Text())}
		s, mux := &service{client, storage}, http.NewServeMux()
		mux.HandleFunc("POST /uploads", s.begin)
		mux.HandleFunc("POST /uploaded", s.finish)
		mux.HandleFunc("GET /usage", s.usage)
		mux.HandleFunc("PUT /bucket", storage.put)
		return c.Serve(ctx, mux, stdout)
	})
}

type service struct {
	quota   *quota.Client
	storage *bucket
}

// begin answers with a URL that takes one file of the announced size.
func (s *service) begin(w http.ResponseWriter, r *http.Request) {
	user := r.Header.Get("X-User")
	size, err := strconv.ParseInt(r.FormValue("bytes"), 10, 64)
	if err != nil || r.FormValue("name") == "" {
		http.Error(w, "send the fields name and bytes", http.StatusBadRequest)
		return
	}
	// Each upload has a key of its own, and a retry gets the same one again.
	key := cmp.Or(r.Header.Get("Idempotency-Key"), rand.Text()) + "/" + r.FormValue("name")
	// The size is part of the id, so that a repeat cannot shrink the room behind a
	// URL that is already out.
	o := object{User: user, Key: fmt.Sprintf("%d/%s", size, key), Bytes: size}
	if _, err := s.quota.ReserveAs(r.Context(), user, o.Key, quota.Usage{Files: 1, Bytes: size}, lease); err != nil {
		fail(w, err)
		return
	}
	fmt.Fprintln(w, s.storage.presign(r, o, time.Now().Add(urlLife)))
}

// finish is the storage's callback. It can come twice, late, or after a restart.
func (s *service) finish(w http.ResponseWriter, r *http.Request) {
	o, ok := s.storage.verify(r.URL.Query(), "uploaded")
	if !ok {
		http.Error(w, "the callback is not from the storage", http.StatusForbidden)
		return
	}
	ctx := context.WithoutCancel(r.Context())
	reservation, err := s.quota.Resume(ctx, o.User, o.Key)
	if err == nil {
		_, err = reservation.Commit(ctx, quota.Usage{Files: 1, Bytes: o.Bytes})
	}
	if err != nil {
		fail(w, err) // and the storage calls again
	}
}

func (s *service) usage(w http.ResponseWriter, r *http.Request) {
	allowances, err := s.quota.Remaining(r.Context(), r.Header.Get("X-User"))
	if err != nil {
		fail(w, err)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(allowances) // fails only if the client has left
}

func fail(w http.ResponseWriter, err error) {
	status, text := demo.StatusOf(err), err.Error()
	if status == http.StatusServiceUnavailable { // the text names servers
		slog.Error("a request failed", "error", err)
		text = "try again later"
	}
	http.Error(w, text, status)
}
