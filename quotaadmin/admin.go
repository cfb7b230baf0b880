// Package quotaadmin lets operators drive a [quota.Switch] over HTTP. LevelDB
// admits one process, so only the service that holds it can migrate it live.
//
//	GET    /status   the mode, the follower's backlog and the latest sync
//	POST   /mode     mode=both-redis-first, and force=true to skip the checks
//	POST   /sync     starts a sync in the background; existing=adopt, add or overwrite is its [quota.Resolution]
//	DELETE /sync     stops it
//	POST   /compare  reads every counter from both stores, and answers with a [quota.Comparison]
//	POST   /finish   ends the migration, in the mode redis-only
//
// The other routes answer with the status as JSON. A failure is {"error": "..."}.
package quotaadmin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/web/secret"
)

const maxForm = 4 << 10

// Controls are the routes of one Switch, and its syncs in the background.
type Controls struct {
	// KeepMode, if set before the first request, is given the mode after each change and
	// before the answer, so that the service can come back in it after a crash.
	KeepMode func(context.Context, quota.Mode) error
	// AmendStatus, if set before the first request, adds what the service knows to each
	// status that is sent, such as the days of writes whose outcome is unknown.
	AmendStatus func(*quota.SwitchStatus)

	sw        *quota.Switch
	authorize func(*http.Request) bool
	routes    http.ServeMux
	origins   http.CrossOriginProtection

	keeping sync.Mutex // so that the last mode to be kept is the current one

	mu             sync.Mutex
	sync           *syncRun // the latest, or nil
	leftToOperator bool     // CatchUp starts no sync
}

// New is [NewControls] for a service that does not call [Controls.CatchUp].
func New(sw *quota.Switch, authorize func(*http.Request) bool) (http.Handler, error) {
	controls, err := NewControls(sw, authorize)
	if err != nil {
		return nil, err
	}
	return controls, nil
}

// NewControls returns the handler, for a port that only operators reach. Below the
// root of a server, mount it with [http.StripPrefix]. authorize decides on every
// request, and is required. A sync that it started ends when sw is closed.
func NewControls(sw *quota.Switch, authorize func(*http.Request) bool) (*Controls, error) {
	if sw == nil || authorize == nil {
		return nil, fmt.Errorf("%w: the admin handler needs a Switch and an authorisation function", quota.ErrInvalid)
	}
	c := &Controls{sw: sw, authorize: authorize}
	c.routes.HandleFunc("GET /{$}", c.getStatus)
	c.routes.HandleFunc("GET /status", c.getStatus)
	c.routes.HandleFunc("POST /mode", c.setMode)
	c.routes.HandleFunc("POST /sync", c.startSync)
	c.routes.HandleFunc("DELETE /sync", c.stopSync)
	c.routes.HandleFunc("POST /compare", c.compare)
	c.routes.HandleFunc("POST /finish", c.finish)
	return c, nil
}

// ServeHTTP answers the routes.
func (c *Controls) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// Another site must not act through an operator's browser, which may pass
	// authorize by its cookies or its address.
	if c.origins.Check(r) != nil || !c.authorize(r) {
		fail(w, http.StatusForbidden, errors.New("not authorised"))
		return
	}
	c.routes.ServeHTTP(w, r)
}

// BearerToken authorises requests with the header "Authorization: Bearer token".
// An empty token authorises none.
func BearerToken(token string) func(*http.Request) bool { return secret.New(token).IsBearerOf }

func (c *Controls) getStatus(w http.ResponseWriter, _ *http.Request) { c.answer(w, http.StatusOK) }

// setMode answers when the change is made. A client that hangs up calls it off.
func (c *Controls) setMode(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	mode, force, err := readModeForm(r)
	if err != nil {
		fail(w, http.StatusBadRequest, err)
		return
	}
	change := c.sw.SetModeContext
	if force {
		change = c.sw.ForceMode
	}
	await(w, func() (status, error) {
		before := c.sw.Mode()
		if err := change(r.Context(), mode); err != nil {
			return status{}, err
		}
		if mode != before {
			c.leaveToOperator(false)
		}
		err := c.keepMode(context.WithoutCancel(r.Context()))
		return c.status(), err
	})
}

func (c *Controls) keepMode(ctx context.Context) error {
	if c.KeepMode == nil {
		return nil
	}
	c.keeping.Lock()
	defer c.keeping.Unlock()
	mode := c.sw.Mode()
	if err := c.KeepMode(ctx, mode); err != nil {
		return fmt.Errorf("the mode is now %s, but a restart would forget that, so send it again: %w", mode, err)
	}
	return nil
}

func (c *Controls) compare(w http.ResponseWriter, r *http.Request) {
	await(w, func() (quota.Comparison, error) { return c.sw.Compare(r.Context()) })
}

func (c *Controls) finish(w http.ResponseWriter, r *http.Request) {
	await(w, func() (status, error) {
		err := c.sw.Finish(r.Context())
		return c.status(), err
	})
}

// await answers when step is done. Going through a store can outlast the
// server's timeouts, though not every writer has deadlines to lift.
func await[T any](w http.ResponseWriter, step func() (T, error)) {
	controller := http.NewResponseController(w)
	_, _ = controller.SetReadDeadline(time.Time{}), controller.SetWriteDeadline(time.Time{})
	switch result, err := step(); {
	case errors.Is(err, quota.ErrBehind), errors.Is(err, quota.ErrInvalid):
		fail(w, http.StatusConflict, err)
	case err != nil:
		fail(w, http.StatusServiceUnavailable, err)
	default:
		writeJSON(w, http.StatusOK, result)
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

type status struct {
	quota.SwitchStatus
	SyncState string `json:"sync_state"`
	SyncError string `json:"sync_error,omitempty"`
}

func (c *Controls) answer(w http.ResponseWriter, code int) { writeJSON(w, code, c.status()) }

func (c *Controls) status() (s status) {
	s.SyncState, s.SyncError = c.latestSync().state()
	s.SwitchStatus = c.sw.Status() // after the state, so that "done" has the last report
	if c.AmendStatus != nil {
		c.AmendStatus(&s.SwitchStatus)
	}
	return s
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
