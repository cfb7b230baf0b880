// Tus limits resumable uploads through the hooks of tusd. A file's room is
// reserved when it is created and committed when its last byte arrives, however
// many requests and processes lie between.
//
//	go -C examples/tus run .
//	curl -i -X POST -H 'X-User: 42' -H 'Tus-Resumable: 1.0.0' -H 'Upload-Length: 3' 127.0.0.1:8080/files/
//	curl -X PATCH -H 'Tus-Resumable: 1.0.0' -H 'Upload-Offset: 0' -H 'Content-Type: application/offset+octet-stream' -d cat LOCATION
//
// It believes the X-User header, and so listens on loopback only. It is a module
// of its own, to keep tusd out of the library's dependencies.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/tus/tusd/v2/pkg/filelocker"
	"github.com/tus/tusd/v2/pkg/filestore"
	tusd "github.com/tus/tusd/v2/pkg/handler"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
)

// lease is how long an unfinished upload keeps its room. tusd never removes one,
// so a real service deletes those that are older.
const lease = 24 * time.Hour

const ownerField = "owner"

func main() {
	port := flag.Int("port", 8080, "port on 127.0.0.1; 0 picks a free one")
	dir := flag.String("dir", "upload-data", "folder for the files and the counters")
	daily := flag.Int64("bytes-a-day", 100<<20, "bytes that a user can upload in a day")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *port, *dir, *daily, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "tus:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, port int, dir string, daily int64, stdout io.Writer) (err error) {
	// Several processes would share a quota.RedisStore instead.
	store, err := leveldbstore.Open(filepath.Join(dir, "counters"), nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	client, err := quota.New(store, &quota.Options{
		Limits: func(context.Context, string) ([]quota.Limit, error) { return []quota.Limit{quota.MaxBytes(daily)}, nil },
	})
	if err != nil {
		return err
	}
	handler, err := newHandler(client, filepath.Join(dir, "tus"))
	if err != nil {
		return err
	}

	listener, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port))
	if err != nil {
		return err
	}
	fmt.Fprintf(stdout, "listening on http://%s\n", listener.Addr())
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	stopped := make(chan error, 1)
	context.AfterFunc(ctx, func() { stopped <- server.Shutdown(context.WithoutCancel(ctx)) })
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return <-stopped
}

func newHandler(client *quota.Client, dir string) (http.Handler, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// Deferred lengths and concatenation stay off, so every size is known at creation.
	h, composer := hooks{client, filestore.New(dir)}, tusd.NewStoreComposer()
	composer.UseCore(h.files)
	composer.UseTerminater(h.files)
	filelocker.New(dir).UseIn(composer)
	handler, err := tusd.NewHandler(tusd.Config{
		BasePath:                   "/files/",
		StoreComposer:              composer,
		PreUploadCreateCallback:    h.create,
		PreFinishResponseCallback:  h.finish,
		PreUploadTerminateCallback: h.terminate,
	})
	return http.StripPrefix("/files/", handler), err
}

type hooks struct {
	quota *quota.Client
	files filestore.FileStore
}

func usageOf(upload tusd.FileInfo) quota.Usage { return quota.Usage{Files: 1, Bytes: upload.Size} }

func (h hooks) create(e tusd.HookEvent) (tusd.HTTPResponse, tusd.FileInfoChanges, error) {
	user, id := e.HTTPRequest.Header.Get("X-User"), rand.Text()
	_, err := h.quota.ReserveAs(e.Context, user, id, usageOf(e.Upload), lease)
	e.Upload.MetaData[ownerField] = user // over any that the client sent
	return tusd.HTTPResponse{}, tusd.FileInfoChanges{ID: id, MetaData: e.Upload.MetaData}, answer(err)
}

// finish keeps no file that it could not count, since tusd calls it only once.
func (h hooks) finish(e tusd.HookEvent) (tusd.HTTPResponse, error) {
	ctx := context.WithoutCancel(e.Context)
	r, err := h.quota.Resume(ctx, e.Upload.MetaData[ownerField], e.Upload.ID)
	if err == nil {
		err = r.Resize(ctx, usageOf(e.Upload)) // asks the limits only if the lease has lapsed
	}
	if err == nil {
		if _, err = r.Commit(ctx, usageOf(e.Upload)); errors.Is(err, quota.ErrOutcomeUnknown) {
			slog.Error("an upload may not have counted", "id", e.Upload.ID, "error", err)
			err = nil
		}
	}
	if err != nil {
		err = errors.Join(err, h.remove(ctx, e.Upload.ID))
	}
	return tusd.HTTPResponse{}, answer(err)
}

func (h hooks) remove(ctx context.Context, id string) error {
	upload, err := h.files.GetUpload(ctx, id)
	if err != nil {
		return err
	}
	return h.files.AsTerminatableUpload(upload).Terminate(ctx)
}

// terminate gives back the room of an unfinished upload, or counts a delete.
func (h hooks) terminate(e tusd.HookEvent) (tusd.HTTPResponse, error) {
	ctx, user := context.WithoutCancel(e.Context), e.Upload.MetaData[ownerField]
	if e.Upload.Offset == e.Upload.Size {
		_, err := h.quota.Apply(ctx, []quota.Event{{User: user, ID: "delete " + e.Upload.ID, Delta: quota.Usage{Files: -1, Bytes: -e.Upload.Size}}})
		return tusd.HTTPResponse{}, answer(err)
	}
	r, err := h.quota.Resume(ctx, user, e.Upload.ID)
	if err == nil {
		err = r.Release(ctx)
	}
	return tusd.HTTPResponse{}, answer(err)
}

func answer(err error) error {
	switch over, refused := errors.AsType[*quota.LimitError](err); {
	case err == nil:
		return nil
	case refused && over.RetryAt.IsZero():
		return tusd.NewError("ERR_QUOTA", err.Error(), http.StatusRequestEntityTooLarge)
	case refused:
		return tusd.NewError("ERR_QUOTA", err.Error(), http.StatusTooManyRequests)
	case errors.Is(err, quota.ErrIDUsed):
		return tusd.NewError("ERR_QUOTA", err.Error(), http.StatusConflict)
	case errors.Is(err, quota.ErrInvalid):
		return tusd.NewError("ERR_QUOTA", err.Error(), http.StatusBadRequest)
	}
	slog.Error("a hook failed", "error", err) // The text names servers, so the client gets another.
	return tusd.NewError("ERR_QUOTA_UNAVAILABLE", "try again later", http.StatusServiceUnavailable)
}
