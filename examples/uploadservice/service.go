package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/quotahttp"
)

const maxFormFiles = 100

var errBadUpload = errors.New("bad upload")

type service struct {
	quota *quota.Client
	disk  disk
}

func userOf(r *http.Request) (string, error) { return r.Header.Get("X-User"), nil }

// An endpoint is a handler that needs a user, and can fail.
type endpoint func(w http.ResponseWriter, r *http.Request, user string) error

func (e endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	user, err := userOf(r)
	if err != nil || user == "" {
		http.Error(w, "send an X-User header", http.StatusUnauthorized)
		return
	}
	switch err := e(w, r, user); {
	case err == nil:
	case errors.Is(err, quota.ErrOverLimit): // the middleware answers
	case errors.Is(err, errBadUpload), errors.Is(err, quota.ErrInvalid):
		http.Error(w, err.Error(), http.StatusBadRequest)
	case errors.Is(err, fs.ErrNotExist):
		http.NotFound(w, r)
	case errors.Is(err, quota.ErrUnavailable):
		http.Error(w, "try again later", http.StatusServiceUnavailable)
	default:
		slog.Error("a request failed", "path", r.URL.Path, "error", err)
		http.Error(w, "the request failed", http.StatusInternalServerError)
	}
}

// upload stores the files of a multipart form, or else the body as one file.
func (s *service) upload(w http.ResponseWriter, r *http.Request, user string) error {
	batch, err := s.disk.newBatch(user, r.Header.Get("Idempotency-Key"))
	if err != nil {
		return err
	}
	defer batch.close()
	// A retry needs no room for what it stored before.
	if err := quotahttp.Replace(r, usageOf(batch.earlier)); err != nil {
		return err
	}
	if err := receive(r, batch); err != nil {
		return err
	}
	// Those files stay, so the rest needs room of its own. The middleware knows
	// of one file, as long as the whole form.
	if err := cmp.Or(quotahttp.Declare(r, "", usageOf(batch.fresh())), quotahttp.Replace(r, quota.Usage{})); err != nil {
		return err
	}
	added, err := batch.publish()
	if err != nil {
		return err
	}
	// Only the disk can tell a retry from a file that was deleted and sent
	// again. So count what it added, under an id that is always new.
	if err := quotahttp.Declare(r, rand.Text(), usageOf(added)); err != nil {
		return err
	}
	return reply(w, http.StatusCreated, batch.files)
}

func receive(r *http.Request, batch *batch) error {
	form, err := r.MultipartReader()
	if errors.Is(err, http.ErrNotMultipart) {
		return batch.add(r.Body)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", errBadUpload, err)
	}
	for {
		part, err := form.NextPart()
		switch {
		case err == io.EOF && len(batch.files) > 0: // not errors.Is: a form that breaks off wraps EOF
			return nil
		case err != nil:
			return fmt.Errorf("%w: expected a file in the form: %w", errBadUpload, err)
		case part.FileName() == "":
		case len(batch.files) == maxFormFiles:
			return fmt.Errorf("%w: a form can have %d files", errBadUpload, maxFormFiles)
		default:
			if err := batch.add(part); err != nil {
				return err
			}
		}
	}
}

func usageOf(files []file) quota.Usage {
	usage := quota.Usage{Files: int64(len(files))}
	for _, f := range files {
		usage.Bytes += f.Bytes
	}
	return usage
}

func (s *service) list(w http.ResponseWriter, _ *http.Request, user string) error {
	files, err := s.disk.list(user)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, files)
}

func (s *service) download(w http.ResponseWriter, r *http.Request, user string) error {
	f, err := s.disk.open(user, r.PathValue("id"))
	if err != nil {
		return err
	}
	defer f.Close()
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	http.ServeContent(w, r, "", time.Time{}, f)
	return nil
}

func (s *service) delete(w http.ResponseWriter, r *http.Request, user string) error {
	err := s.disk.remove(user, r.PathValue("id"), func(bytes int64) error {
		// A client that leaves must not cut the write short.
		_, err := s.quota.Add(context.WithoutCancel(r.Context()), user, quota.Usage{Files: -1, Bytes: -bytes})
		if errors.Is(err, quota.ErrOutcomeUnknown) { // keeping the file could credit it twice
			slog.Error("a delete may not have counted", "user", user, "bytes", bytes, "error", err)
			return nil
		}
		return err
	})
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

type usageReport struct {
	Limits []quota.Allowance `json:"limits"`
	Days   []quota.DayUsage  `json:"days"`
}

func (s *service) usage(w http.ResponseWriter, r *http.Request, user string) (err error) {
	var report usageReport
	today := s.quota.Today()
	if report.Days, err = s.quota.Range(r.Context(), user, today.AddDays(-29), today); err != nil {
		return err
	}
	if report.Limits, err = s.quota.Remaining(r.Context(), user); err != nil {
		return err
	}
	return reply(w, http.StatusOK, report)
}

func reply[T any](w http.ResponseWriter, status int, body T) error {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	return json.NewEncoder(w).Encode(body)
}
