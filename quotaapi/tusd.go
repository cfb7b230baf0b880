package quotaapi

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"maps"
	"net/http"
	"strings"

	"github.com/quota/quota"
)

// The hook keeps no state, so it has tusd keep the owner in the upload's metadata. The
// requests that finish or terminate an upload can come from anyone who has its URL.
const (
	ownerField = "quota_user"
	idField    = "quota_upload"
)

// maxHookAnswer is the default of tusd's -hooks-http-size-limit.
const maxHookAnswer = 5 << 10

var (
	errNoUploader     = &failure{http.StatusUnauthorized, "unauthorized", "the request names no user, or more than one"}
	errDeferredLength = &failure{http.StatusLengthRequired, "invalid", "give Upload-Length when you create an upload, so that its room can be reserved"}
	errConcatenation  = &failure{http.StatusBadRequest, "invalid", "send the file as one upload, without Upload-Concat"}
	errLongMetadata   = &failure{http.StatusRequestHeaderFieldsTooLarge, "too_large", "Upload-Metadata is too long"}
)

// A hookRequest has the fields of tusd's that matter here. Its others are not refused,
// as each version of tusd adds some.
type hookRequest struct {
	Type  string
	Event hookEvent
}

type hookEvent struct {
	Upload      tusdUpload
	HTTPRequest struct{ Header http.Header }
}

type tusdUpload struct {
	ID                 string
	Size, Offset       int64
	SizeIsDeferred     bool
	IsPartial, IsFinal bool
	MetaData           map[string]string
}

type hookResponse struct {
	RejectUpload   bool          `json:",omitzero"`
	HTTPResponse   tusdResponse  `json:",omitzero"`
	ChangeFileInfo uploadChanges `json:",omitzero"`
}

// A tusdResponse is what tusd tells the uploader.
type tusdResponse struct {
	StatusCode int
	Header     map[string]string
	Body       string
}

type uploadChanges struct {
	ID       string
	MetaData map[string]string
}

func (u tusdUpload) usage() quota.Usage { return quota.Usage{Files: 1, Bytes: u.Size} }

// reservation returns the user and id that the hook gave the upload, if it did. In an
// upload that was created without the hook, the uploader may have written these fields,
// but cannot have known the id that tusd would choose.
func (u tusdUpload) reservation() (user, id string, ok bool) {
	id, _, _ = strings.Cut(u.ID, "+") // tusd's S3 store appends an id of its own
	return u.MetaData[ownerField], id, id != "" && u.MetaData[idField] == id
}

// answerTusd takes the hooks of one upload in any order, and any of them twice.
func (h *handler) answerTusd(ctx context.Context, c call) ([]byte, error) {
	var hook hookRequest
	err := json.Unmarshal(c.body, &hook)
	if err != nil || hook.Type == "" || hook.Event.Upload.Size < 0 {
		return nil, invalidf("the body is no hook request of tusd 2")
	}
	if hook.Type == "pre-create" {
		answer, err := h.createInTusd(ctx, hook.Event)
		if err != nil {
			return h.rejectUpload(ctx, err)
		}
		return answer, nil
	}

	// The file is stored or gone by now, and tusd soon stops trying. So the write goes
	// on for twice the usual time, which by default is longer than a failover.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*h.opts.Timeout)
	defer cancel()
	switch hook.Type {
	case "pre-finish", "post-finish":
		err = h.finishInTusd(ctx, hook.Event)
	case "post-terminate":
		err = h.terminateInTusd(ctx, hook.Event.Upload)
	}
	if err != nil {
		upload := hook.Event.Upload
		h.opts.Logger.ErrorContext(ctx, "quotaapi: a hook of tusd failed; unless a repeat succeeds, the user's count may be wrong",
			"hook", hook.Type, "user", upload.MetaData[ownerField], "id", upload.ID, "bytes", upload.Size, "error", err)
		return nil, err
	}
	return json.Marshal(hookResponse{})
}

func (h *handler) createInTusd(ctx context.Context, e hookEvent) ([]byte, error) {
	user, err := h.uploader(e)
	switch {
	case err != nil:
		return nil, err
	case e.Upload.SizeIsDeferred: // no later hook can refuse it
		return nil, errDeferredLength
	case e.Upload.IsPartial || e.Upload.IsFinal: // tusd keeps the parts too, and they can be used again
		return nil, errConcatenation
	}
	id, metadata := rand.Text(), map[string]string{}
	maps.Copy(metadata, e.Upload.MetaData)
	metadata[ownerField] = user
	metadata[idField] = id
	answer, err := json.Marshal(hookResponse{ChangeFileInfo: uploadChanges{id, metadata}})
	if err != nil || len(answer) > maxHookAnswer { // tusd would drop it, and the room would stay held
		return nil, errLongMetadata
	}
	_, err = h.client.ReserveAs(ctx, user, id, e.Upload.usage(), h.opts.TusdLease)
	return answer, countedNothing(err)
}

// uploader refuses a second value, as a proxy that appends its own would let the
// uploader's come first.
func (h *handler) uploader(e hookEvent) (string, error) {
	users := e.HTTPRequest.Header.Values(h.opts.TusdUserHeader)
	if len(users) != 1 || h.checkUser(users[0]) != nil {
		return "", errNoUploader
	}
	return users[0], nil
}

// rejectUpload has tusd pass err on. It would turn any status but a 2xx into a bare 500.
func (h *handler) rejectUpload(ctx context.Context, err error) ([]byte, error) {
	p, header := h.explain(ctx, err), http.Header{}
	h.describe(header, p)
	response := tusdResponse{StatusCode: p.Status, Header: map[string]string{}, Body: string(p.JSON())}
	for name := range header {
		response.Header[name] = header.Get(name)
	}
	return json.Marshal(hookResponse{RejectUpload: true, HTTPResponse: response})
}

// finishInTusd charges an upload that began before the hook was set up to whoever finishes it.
func (h *handler) finishInTusd(ctx context.Context, e hookEvent) (err error) {
	user, id, reserved := e.Upload.reservation()
	if !reserved {
		user, err = h.uploader(e)
	}
	if err != nil || h.checkUpload(call{user: user, id: id}) != nil {
		return invalidf("the upload has no id, or no user")
	}
	_, err = h.commitUpload(ctx, user, id, e.Upload.usage(), quota.Usage{})
	return err
}

// terminateInTusd frees the room of an unfinished upload, and counts a finished one as
// deleted. If that overtakes the hook of the finish, the two still add up to nothing.
func (h *handler) terminateInTusd(ctx context.Context, upload tusdUpload) error {
	user, id, reserved := upload.reservation()
	if !reserved {
		h.opts.Logger.WarnContext(ctx, "quotaapi: tusd has removed an upload that was created without the hook, so its owner is not known", "id", upload.ID)
		return nil
	}
	if err := h.checkUser(user); err != nil {
		return err
	}
	if upload.Offset < upload.Size {
		return h.releaseUpload(ctx, user, id)
	}
	deleted := quota.Event{User: user, ID: "deleted:" + id, Delta: quota.Usage{Files: -1, Bytes: -upload.Size}}
	_, err := h.client.Apply(ctx, []quota.Event{deleted})
	return blameClient(err)
}
