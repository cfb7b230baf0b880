// Package quotaadmin lets operators drive a [quota.Switch] over HTTP. LevelDB
// admits one process, so only the service that holds it can migrate it live.
//
//	GET    /status   the mode, the follower's backlog and the latest sync
//	POST   /mode     mode=both-redis-first, and force=true to skip the checks
//	POST   /sync     starts a sync in the background; existing=adopt, add or overwrite is its [quota.Resolution]
//	DELETE /sync     stops it
//	POST   /finish   ends the migration, in the mode redis-only
//
// Every route answers with the status as JSON, or with {"error": "..."}.
package quotaadmin

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/quota/quota"
)

const maxForm = 4 << 10

type handler struct {
	sw *quota.Switch

	mu        sync.Mutex
	syncState string
	syncError string
	stop      context.CancelFunc // ends the latest sync
	stopped   chan struct{}
}

// New returns the handler, for a port that only operators reach. Below the root
// of a server, mount it with [http.StripPrefix]. authorize decides on every
// request, and is required. A sync that it started ends when sw is closed.
func New(sw *quota.Switch, authorize func(*http.Request) bool) (http.Handler, error) {
	if sw == nil || authorize == nil {
		return nil, fmt.Errorf("%w: the admin handler needs a Switch and an authorisation function", quota.ErrInvalid)
	}
	h, routes := &handler{sw: sw, syncState: "none"}, http.NewServeMux()
	routes.HandleFunc("GET /{$}", h.getStatus)
	routes.HandleFunc("GET /status", h.getStatus)
	routes.HandleFunc("POST /mode", h.setMode)
	routes.HandleFunc("POST /sync", h.startSync)
	routes.HandleFunc("DELETE /sync", h.stopSync)
	routes.HandleFunc("POST /finish", h.finish)

	// Another site must not act through an operator's browser, which may pass
	// authorize by its cookies or its address.
	origins := http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if origins.Check(r) != nil || !authorize(r) {
			fail(w, http.StatusForbidden, errors.New("not authorised"))
			return
		}
		routes.ServeHTTP(w, r)
	}), nil
}

// BearerToken authorises requests with the header "Authorization: Bearer token".
// An empty token authorises none.
func BearerToken(token string) func(*http.Request) bool {
	want := sha256.Sum256([]byte(token))
	return func(r *http.Request) bool {
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(given)) // of one length, so that timing tells nothing
		return token != "" && strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(got[:], want[:]) == 1
	}
}

func (h *handler) getStatus(w http.ResponseWriter, _ *http.Request) { h.answer(w, http.StatusOK) }

// setMode answers when the change is made. A client that hangs up calls it off.
func (h *handler) setMode(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	mode, force, err := readModeForm(r)
	if err != nil {
		fail(w, http.StatusBadRequest, err)
		return
	}
	change := h.sw.SetModeContext
	if force {
		change = h.sw.ForceMode
	}
	h.await(w, func() error { return change(r.Context(), mode) })
}

func (h *handler) finish(w http.ResponseWriter, r *http.Request) {
	h.await(w, func() error { return h.sw.Finish(r.Context()) })
}

// await answers when step is done. Going through a store can outlast the
// server's timeouts, though not every writer has deadlines to lift.
func (h *handler) await(w http.ResponseWriter, step func() error) {
	controller := http.NewResponseController(w)
	_, _ = controller.SetReadDeadline(time.Time{}), controller.SetWriteDeadline(time.Time{})
	switch err := step(); {
	case errors.Is(err, quota.ErrBehind), errors.Is(err, quota.ErrInvalid):
		fail(w, http.StatusConflict, err)
	case err != nil:
		fail(w, http.StatusServiceUnavailable, err)
	default:
		h.answer(w, http.StatusOK)
	}
}

func readModeForm(r *http.Request) (mode quota.Mode, force bool, err error) {
	if err := r.ParseForm(); err != nil {
		return 0, false, err
	}
	if !r.Form.Has("mode") {
		return 0, false, errors.New("send a form such as mode=both")
	}
	if r.Form.Has("force") {
		if force, err = strconv.ParseBool(r.Form.Get("force")); err != nil {
			return 0, false, errors.New("force must be true or false")
		}
	}
	mode, err = quota.ParseMode(r.Form.Get("mode"))
	return mode, force, err
}

var resolutions = map[string]quota.Resolution{"": quota.Refuse, "adopt": quota.Adopt, "add": quota.AddOnTop, "overwrite": quota.Overwrite}

func (h *handler) startSync(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	resolution, known := resolutions[r.FormValue("existing")]
	if !known {
		fail(w, http.StatusBadRequest, errors.New("existing must be adopt, add or overwrite"))
		return
	}
	if err := h.launchSync(resolution); err != nil {
		fail(w, http.StatusConflict, err)
		return
	}
	h.answer(w, http.StatusAccepted)
}

func (h *handler) launchSync(resolution quota.Resolution) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.syncState == "running" {
		return errors.New("a sync is running already")
	}
	if len(h.sw.Stores()) < 2 {
		return fmt.Errorf("no store follows in the mode %s, so there is none to sync", h.sw.Mode())
	}
	ctx, stop := context.WithCancel(context.Background())
	h.syncState, h.syncError, h.stop, h.stopped = "running", "", stop, make(chan struct{})
	go h.runSync(ctx, resolution)
	return nil
}

func (h *handler) runSync(ctx context.Context, resolution quota.Resolution) {
	_, err := h.sw.SyncWith(ctx, resolution)
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case err == nil:
		h.syncState = "done"
	case ctx.Err() != nil:
		h.syncState = "stopped"
	case errors.Is(err, quota.ErrUnknownCounts):
		h.syncState, h.syncError = "failed", err.Error()+" (send existing=adopt, existing=add or existing=overwrite)"
	default:
		h.syncState, h.syncError = "failed", err.Error()
	}
	h.stop()
	close(h.stopped)
}

func (h *handler) stopSync(w http.ResponseWriter, r *http.Request) {
	h.mu.Lock()
	stop, stopped := h.stop, h.stopped
	h.mu.Unlock()
	if stop != nil {
		stop()
		select {
		case <-stopped:
		case <-r.Context().Done():
		}
	}
	h.answer(w, http.StatusOK)
}

type status struct {
	quota.SwitchStatus
	SyncState string `json:"sync_state"`
	SyncError string `json:"sync_error,omitempty"`
}

func (h *handler) answer(w http.ResponseWriter, code int) {
	h.mu.Lock()
	s := status{SyncState: h.syncState, SyncError: h.syncError}
	h.mu.Unlock()
	s.SwitchStatus = h.sw.Status() // after the state, so that "done" has the last report
	writeJSON(w, code, s)
}

func fail(w http.ResponseWriter, code int, err error) {
	writeJSON(w, code, map[string]string{"error": err.Error()})
}

func writeJSON(w http.ResponseWriter, code int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(code)
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(body) // the client has gone
}
