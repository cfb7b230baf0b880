package quotaapi_test

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotaapi"
)

func TestMain(m *testing.M) { quotatest.Main(m) }

const (
	token = "s3cret"
	// oneFile is quotatest.Upload.
	oneFile = `{"files":1,"bytes":1000}`
)

var usage = quotatest.Usage

// An api is a server, and the client behind it.
type api struct {
	quotatest.Subject
	t      *testing.T
	server *httptest.Server
	log    *quotatest.Log
}

func memory(t testing.TB) quota.Store {
	store, err := memstore.New(nil)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

func inMemory(t *testing.T, limits ...quota.Limit) api {
	return serve(t, quotatest.On(t, memory(t), limits...), quotaapi.Options{})
}

func serve(t *testing.T, client quotatest.Subject, opts quotaapi.Options) api {
	a := api{Subject: client, t: t, log: new(quotatest.Log)}
	opts.Logger = slog.New(slog.NewTextHandler(a.log, nil))
	handler, err := quotaapi.New(client.Client, quotaapi.Token(token), &opts)
	require.NoError(t, err)
	a.server = httptest.NewServer(handler)
	t.Cleanup(a.server.Close)
	return a
}

func escape(segment string) string { return strings.ReplaceAll(url.PathEscape(segment), ".", "%2E") }

func uploadPath(user, id string) string {
	return "/v1/users/" + escape(user) + "/uploads/" + escape(id)
}

type answer struct {
	status int
	header http.Header
	body   string
}

// String is the status, and the code of a problem.
func (a answer) String() string {
	var p struct{ Code string }
	_ = json.Unmarshal([]byte(a.body), &p) // a 204 has no body
	return strings.TrimSpace(fmt.Sprint(a.status, " ", p.Code))
}

func (a api) request(method, path string, body io.Reader) *http.Request {
	r, err := http.NewRequestWithContext(a.t.Context(), method, a.server.URL, body)
	require.NoError(a.t, err)
	r.URL.Opaque, r.URL.RawQuery, _ = strings.Cut(path, "?") // sent just as it is written
	r.Header.Set("Authorization", "Bearer "+token)
	return r
}

func (a api) do(r *http.Request) answer {
	resp, err := a.server.Client().Do(r)
	require.NoError(a.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(a.t, err)
	if resp.StatusCode >= http.StatusBadRequest {
		assert.Equal(a.t, "application/problem+json", resp.Header.Get("Content-Type"))
	}
	text, endsLine := strings.CutSuffix(string(body), "\n")
	assert.True(a.t, endsLine || text == "", "the answer ends its line")
	return answer{resp.StatusCode, resp.Header, text}
}

// expect sends a request whose answer must be want, such as "200" or "409 id_used".
func (a api) expect(want, method, path, body string) answer {
	a.t.Helper()
	got := a.do(a.request(method, path, strings.NewReader(body)))
	require.Equal(a.t, want, got.String(), "%s %s %.80s: %s", method, path, body, got.body)
	return got
}

func (a api) reserve(want, id, body string) answer {
	a.t.Helper()
	return a.expect(want, http.MethodPut, uploadPath("u", id), body)
}

func (a api) commit(want, id, body string) answer {
	a.t.Helper()
	return a.expect(want, http.MethodPost, uploadPath("u", id)+"/commit", body)
}

func (a api) send(want string, events ...string) answer {
	a.t.Helper()
	return a.expect(want, http.MethodPost, "/v1/events", `{"events":[`+strings.Join(events, ",")+`]}`)
}

// stands checks what "u" has used, and holds under the first limit.
func (a api) stands(used quota.Usage, held int64) {
	a.t.Helper()
	assert.Equal(a.t, used, a.MustGet("u"))
	allowances, err := a.Remaining(a.t.Context(), "u")
	require.NoError(a.t, err)
	assert.Equal(a.t, held, allowances[0].Held)
}
