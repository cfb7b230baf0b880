package quotaapi_test

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/quotaapi"
)

// These tests choose the order of the hooks. Those in internal/testing/apitest run tusd itself.

type tusUpload struct {
	ID                                 string
	Size, Offset                       int64
	SizeIsDeferred, IsPartial, IsFinal bool
	MetaData                           map[string]string
}

type hookResponse struct {
	RejectUpload bool
	HTTPResponse struct {
		StatusCode int
		Header     map[string]string
		Body       string
	}
	ChangeFileInfo json.RawMessage
}

func (a api) hook(want, hookType string, upload tusUpload, header http.Header) (response hookResponse) {
	a.t.Helper()
	body, err := json.Marshal(map[string]any{"Type": hookType, "Event": map[string]any{
		"Upload": upload, "HTTPRequest": map[string]any{"Method": "POST", "Header": header},
	}})
	require.NoError(a.t, err)
	require.NoError(a.t, json.Unmarshal([]byte(a.expect(want, "POST", "/v1/hooks/tusd", string(body)).body), &response))
	return response
}

func from(users ...string) http.Header { return http.Header{"X-User": users} }

// create returns an upload of 1,000 bytes by "u", whose metadata names another user.
func (a api) create() tusUpload {
	upload := tusUpload{Size: 1000, MetaData: map[string]string{"filename": "cat.png", "quota_user": "other"}}
	response := a.hook("200", "pre-create", upload, from("u"))
	require.False(a.t, response.RejectUpload, response.HTTPResponse.Body)
	upload.MetaData = nil
	require.NoError(a.t, json.Unmarshal(response.ChangeFileInfo, &upload))
	assert.Equal(a.t, "cat.png", upload.MetaData["filename"])
	return upload
}

func TestHooksInAnyOrderChargeTheCreator(t *testing.T) {
	for hooks, want := range map[string]quota.Usage{
		"post-create post-receive post-finish":               quotatest.Upload,
		"pre-finish post-finish post-finish post-create":     quotatest.Upload,
		"post-finish pre-terminate post-terminate":           {},
		"post-terminate post-finish post-terminate":          {},
		"post-finish post-terminate post-finish later-kinds": {},
	} {
		t.Run(hooks, func(t *testing.T) {
			a := inMemory(t, quota.MaxFiles(5))
			upload := a.create()
			a.stands(quota.Usage{}, 1)
			upload.ID += "+multipart-id"
			upload.Offset = upload.Size
			for hook := range strings.FieldsSeq(hooks) {
				a.hook("200", hook, upload, from("other"))
			}
			a.stands(want, 0)
			assert.Zero(t, a.MustGet("other"))
		})
	}
}

func TestAnUnfinishedUploadKeepsItsRoomUntilItIsTerminated(t *testing.T) {
	a := inMemory(t, quota.MaxFiles(1))
	upload := a.create()
	a.Clock.Advance(time.Hour)
	refused := a.hook("200", "pre-create", tusUpload{Size: 1}, from("u"))
	assert.True(t, refused.RejectUpload)
	assert.Equal(t, http.StatusTooManyRequests, refused.HTTPResponse.StatusCode)
	assert.Equal(t, "39600", refused.HTTPResponse.Header["Retry-After"])
	assert.Equal(t, a.reserve("429", "a", oneFile).body+"\n", refused.HTTPResponse.Body)

	upload.Offset = 999
	a.hook("200", "post-terminate", upload, nil)
	a.stands(quota.Usage{}, 0)
}

func TestUploadsThatCouldNotBeChargedAreRejected(t *testing.T) {
	a := inMemory(t, quota.MaxFiles(5))
	for _, c := range []struct {
		status int
		upload tusUpload
		header http.Header
	}{
		{401, tusUpload{MetaData: map[string]string{"quota_user": "u"}}, nil},
		{401, tusUpload{}, from("")},
		{401, tusUpload{}, from("other", "u")},
		{411, tusUpload{SizeIsDeferred: true}, from("u")},
		{400, tusUpload{IsPartial: true}, from("u")},
		{400, tusUpload{IsFinal: true}, from("u")},
		{431, tusUpload{MetaData: map[string]string{"name": strings.Repeat("<", 1000)}}, from("u")},
	} {
		response := a.hook("200", "pre-create", c.upload, c.header)
		assert.True(t, response.RejectUpload)
		assert.Equal(t, c.status, response.HTTPResponse.StatusCode)
	}
	a.stands(quota.Usage{}, 0)
}

func TestMetadataThatTheHookDidNotWriteIsIgnored(t *testing.T) {
	a := serve(t, quotatest.On(t, memory(t)), quotaapi.Options{TusdUserHeader: "remote-user"})
	upload := tusUpload{ID: "0a1b", Size: 1000, Offset: 1000, MetaData: map[string]string{"quota_user": "other", "quota_upload": "guess"}}
	a.hook("400 invalid", "post-finish", upload, from("other"))
	a.hook("200", "post-finish", upload, http.Header{"Remote-User": {"u"}})
	a.hook("200", "post-terminate", upload, http.Header{"Remote-User": {"other"}})
	assert.Equal(t, quotatest.Upload, a.MustGet("u"))
	assert.Zero(t, a.MustGet("other"))
}

func TestAnUploaderWhoPadsTheLastRequestIsCharged(t *testing.T) {
	a := inMemory(t)
	a.hook("200", "post-finish", a.create(), http.Header{"Padding": slices.Repeat([]string{strings.Repeat("<", 1<<10)}, 1<<10)})
	assert.Equal(t, quotatest.Upload, a.MustGet("u"))
}

func TestHooksInAnOutage(t *testing.T) {
	a := inMemory(t)
	upload := a.create()
	require.NoError(t, a.Close())
	assert.Equal(t, http.StatusServiceUnavailable, a.hook("200", "pre-create", tusUpload{}, from("u")).HTTPResponse.StatusCode)
	a.hook("503 unavailable", "post-finish", upload, nil)
	assert.Contains(t, a.log.String(), "hook=post-finish user=u id="+upload.ID+" bytes=1000")
}
