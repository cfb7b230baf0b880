package quotaapi_test

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/quotaapi"
	"github.com/quota/quota/quotahttp"
)

func TestAnUploadFromReserveToCommit(t *testing.T) {
	a := inMemory(t, quota.MaxBytes(6000))
	for range 2 {
		assert.JSONEq(t, `{"until":"2026-03-01T13:00:00Z"}`, a.reserve("200", "a", `{"files":1,"bytes":5000,"lease":"1h"}`).body)
	}
	assert.JSONEq(t, `{"user":"u","limits":[{"limit":{"unit":"bytes","max":6000,"days":1,"period":"day"},
		"used":0,"held":5000,"left":1000,"resets_at":"2026-03-02T00:00:00Z"}]}`, a.expect("200", "GET", "/v1/users/u/limits", "").body)

	for _, body := range []string{`{"files":1,"bytes":4000}`, `{"files":1,"bytes":4000}`, `{"files":9,"bytes":9}`} {
		assert.JSONEq(t, `{"total":{"files":1,"bytes":4000}}`, a.commit("200", "a", body).body)
	}
	a.reserve("409 id_used", "a", oneFile)
	a.expect("204", "DELETE", uploadPath("u", "a"), "")
	a.stands(usage(1, 4000), 0)

	a.reserve("200", "b", oneFile)
	for range 2 {
		a.expect("204", "DELETE", uploadPath("u", "b"), "")
		a.commit("200", "c", `{"files":1,"bytes":1500,"replaces":{"files":1,"bytes":4000}}`)
		a.stands(usage(1, 1500), 0)
	}
	a.commit("422 overflow", "d", `{"files":1,"bytes":9223372036854775807}`)
	a.stands(usage(1, 1500), 0)
}

func TestALeaseLapses(t *testing.T) {
	a := inMemory(t, quota.MaxFiles(1))
	a.reserve("200", "a", oneFile)
	a.reserve("429", "b", oneFile)
	a.Clock.Advance(6 * time.Minute)
	a.reserve("200", "b", oneFile)
}

func TestAGoClientFinishesAnUploadThatBeganHere(t *testing.T) {
	a := inMemory(t, quota.MaxFiles(5))
	a.reserve("200", "a/b", oneFile)
	room, err := a.Resume(t.Context(), "u", "a/b")
	require.NoError(t, err)
	_, err = room.Commit(t.Context(), quotatest.Upload)
	require.NoError(t, err)
	a.commit("200", "a/b", oneFile)
	a.stands(quotatest.Upload, 0)
}

func TestARefusalIsTheMiddlewares(t *testing.T) {
	a := inMemory(t, quota.MaxBytes(1500))
	a.MustAdd("u", quotatest.Upload)
	limiter, err := quotahttp.New(a.Client, func(*http.Request) (string, error) { return "u", nil }, quotahttp.FailClosed, nil)
	require.NoError(t, err)
	defer limiter.Close()

	for status, size := range map[string]int{"429": 1000, "413": 2000} {
		want := httptest.NewRecorder()
		limiter.Wrap(http.NotFoundHandler()).ServeHTTP(want, httptest.NewRequest(http.MethodPost, "/", strings.NewReader(strings.Repeat("x", size))))
		body, _ := json.Marshal(usage(1, int64(size)))
		got := a.reserve(status, "a", string(body))
		assert.Equal(t, want.Body.String(), got.body+"\n")
		assert.Equal(t, want.Header().Get("Retry-After"), got.header.Get("Retry-After"))
	}
}

var awkwardNames = []string{
	"/", "//", ".", "..", "../..", "a/../b", "a/uploads/b", "commit", "%", "%2F", "%2e%2e", "a b", "a+b", "a?b#c", ";", `\`, `"<'>`,
	"{a}", "\x00\r\n", "你好😀", "\ufffd", "é", "e\u0301", strings.Repeat("/", 256),
}

func TestAnyUserOrIDSurvivesTheURL(t *testing.T) {
	a := inMemory(t)
	for _, user := range awkwardNames {
		for _, id := range slices.Concat(awkwardNames, []string{"\xff", "\xfe", strings.Repeat("long", 500)}) {
			a.expect("200", "PUT", uploadPath(user, id), oneFile)
			a.expect("200", "POST", uploadPath(user, id)+"/commit", oneFile)
			_, err := a.ReserveAs(t.Context(), user, id, quotatest.Upload, 0)
			require.ErrorIs(t, err, quota.ErrIDUsed)
		}
		assert.Equal(t, quotatest.Uploads(int64(len(awkwardNames)+3)), a.MustGet(user), "%q", user)
		var shown struct{ User string }
		require.NoError(t, json.Unmarshal([]byte(a.expect("200", "GET", "/v1/users/"+escape(user)+"/days", "").body), &shown))
		assert.Equal(t, user, shown.User)
	}
}

func TestAClientMayLeaveCharactersUnescaped(t *testing.T) {
	a := inMemory(t)
	for raw, user := range map[string]string{"..": "..", "é%2F|": "é/|", "a+b": "a+b"} {
		a.expect("200", "POST", "/v1/users/"+raw+"/uploads/../commit", oneFile)
		assert.Equal(t, quotatest.Upload, a.MustGet(user))
	}
}

func TestMountedBelowTheRoot(t *testing.T) {
	a := inMemory(t)
	mux := http.NewServeMux()
	mux.Handle("/quota/", http.StripPrefix("/quota", a.server.Config.Handler))
	a.server = httptest.NewServer(mux)
	defer a.server.Close()
	for _, user := range awkwardNames {
		a.expect("200", "POST", "/quota"+uploadPath(user, user)+"/commit", oneFile)
		assert.Equal(t, quotatest.Upload, a.MustGet(user), "%q", user)
	}
}

func TestEvents(t *testing.T) {
	a := inMemory(t, quota.MaxFiles(0))
	got := a.send("200",
		`{"user":"u","id":"e1","files":-1,"bytes":-4000}`,
		`{"user":"u","id":"e1","files":-1,"bytes":-4000}`,
		`{"user":"","files":1,"bytes":1}`,
		`{"user":"u","files":0,"bytes":-9223372036854775808}`,
		`{"user":"\u0075","files":2,"bytes":9007199254740993,"time":"2026-03-01T01:00:00+08:00"}`,
	)
	assert.Equal(t, `{"results":[`+
		`{"outcome":"counted","total":{"files":-1,"bytes":-4000}},`+
		`{"outcome":"duplicate","total":{"files":-1,"bytes":-4000}},`+
		`{"outcome":"not_counted","error":{"title":"Bad Request","status":400,"detail":"invalid argument: the user is empty","code":"invalid"}},`+
		`{"outcome":"not_counted","error":{"title":"Unprocessable Entity","status":422,`+
		`"detail":"the day's value would not fit in 64 bits, so nothing was counted","code":"overflow"}},`+
		`{"outcome":"counted","total":{"files":2,"bytes":9007199254740993}}],"failed":2}`, got.body)
	assert.JSONEq(t, `{"results":[],"failed":0}`, a.send("200").body)

	assert.Equal(t, `{"user":"u","days":[{"day":"2026-02-28","files":2,"bytes":9007199254740993,"complete":true},`+
		`{"day":"2026-03-01","files":-1,"bytes":-4000,"complete":true}]}`, a.expect("200", "GET", "/v1/users/u/days?from=2026-02-28&to=", "").body)
	assert.JSONEq(t, `{"user":"u","days":[{"day":"2025-01-01","files":0,"bytes":0,"complete":false}]}`,
		a.expect("200", "GET", "/v1/users/u/days?to=2025-01-01", "").body)
}

func TestBadRequestsChangeNothing(t *testing.T) {
	a := inMemory(t, quota.MaxFiles(5))
	for body, want := range map[string]string{
		``:                                 "the body must be a JSON object",
		`{"files":1}`:                      `lacks the field \"bytes\"`,
		`{"files":1,"bytes":1,"size":1}`:   `unknown field \"size\"`,
		`{"files":1,"bytes":1.5}`:          "bytes must be a whole number",
		`{"files":1,"bytes":-1}`:           "bytes cannot be negative",
		`{"files":1,"bytes":1}{"files":1}`: "not valid JSON",
		`{"files":1,"bytes":9223372036854775808}`: "fits in 64 bits",
	} {
		assert.Contains(t, a.reserve("400 invalid", "a", body).body, want)
		assert.Contains(t, a.commit("400 invalid", "a", body).body, want)
	}
	for _, lease := range []string{`60`, `"60"`, `"0s"`, `"-1h"`, `"169h"`, `null`} {
		assert.Contains(t, a.reserve("400 invalid", "a", `{"files":1,"bytes":1,"lease":`+lease+`}`).body, "lease must be a duration")
	}
	assert.Contains(t, a.commit("400 invalid", "a", `{"files":1,"bytes":1,"replaces":{"files":-1,"bytes":1}}`).body, "replaces.files cannot be negative")
	for field, want := range map[string]string{
		`"time":"2026-03-01T12:00:00"`: "events[1].time must be a time",
		`"id":""`:                      "events[1].id is empty",
		`"id":7`:                       "events[1].id must be a string",
		`"day":"2026-03-01"`:           "events[1] has the unknown field",
	} {
		assert.Contains(t, a.send("400 invalid", `{"user":"u","files":1,"bytes":1}`, `{"user":"u","files":1,"bytes":1,`+field+`}`).body, want)
	}
	for _, user := range []string{"", "\xff", strings.Repeat("x", 257)} {
		a.expect("400 invalid", "PUT", uploadPath(user, "a"), oneFile)
		a.expect("400 invalid", "GET", "/v1/users/"+escape(user)+"/limits", "")
		a.expect("400 invalid", "GET", "/v1/users/"+escape(user)+"/days", "")
	}
	a.reserve("400 invalid", "", oneFile)
	for _, query := range []string{"from=today", "form=2026-03-01", "from=2026-03-02", "from=2000-01-01", "to=2026-03-01&to=2026-03-02", "to=%"} {
		a.expect("400 invalid", "GET", "/v1/users/u/days?"+query, "")
	}
	a.expect("404 not_found", "PUT", "/v1/users/u/uploads/a/b", oneFile)
	assert.Equal(t, "PUT, DELETE", a.expect("405 method_not_allowed", "POST", uploadPath("u", "a"), oneFile).header.Get("Allow"))
	a.stands(quota.Usage{}, 0)
}

func TestLimitsThatCannotBeEnforcedAreTheServersFault(t *testing.T) {
	a := inMemory(t, quota.MaxFiles(5).Over(90))
	a.reserve("500 internal", "a", oneFile)
	assert.Contains(t, a.log.String(), "looks back further than counters live")
}

func TestEveryRouteNeedsTheToken(t *testing.T) {
	a := inMemory(t)
	var document struct {
		Paths map[string]map[string]json.RawMessage
	}
	require.NoError(t, json.Unmarshal([]byte(a.expect("200", "GET", "/openapi.json", "").body), &document))
	routes := 0
	for path, operations := range document.Paths {
		for method := range operations {
			if method == "parameters" || !strings.HasPrefix(path, "/v1/") && path != "/openapi.json" {
				continue
			}
			routes++
			send := func(change func(*http.Request)) int {
				r := a.request(strings.ToUpper(method), path, nil)
				change(r)
				return a.do(r).status
			}
			assert.Contains(t, []int{200, 204, 400}, send(func(*http.Request) {}), path)
			assert.Equal(t, 401, send(func(r *http.Request) { r.Header.Del("Authorization") }), path)
			assert.Equal(t, 401, send(func(r *http.Request) { r.Header.Set("Authorization", "Bearer s3cre") }), path)
			assert.Equal(t, path == "/v1/hooks/tusd", send(func(r *http.Request) { r.SetBasicAuth("tusd", token) }) != 401, path)
		}
	}
	assert.Equal(t, 8, routes)

	r := a.request("PUT", uploadPath("u", "a"), strings.NewReader(oneFile))
	r.Header.Set("Sec-Fetch-Site", "cross-site")
	assert.Equal(t, "401 unauthorized", a.do(r).String())
	r.Header.Set("Authorization", "Bearer ")
	assert.False(t, quotaapi.Token("")(r))
}

func TestBodiesAndBatchesHaveALimit(t *testing.T) {
	a := inMemory(t, quota.MaxFiles(5))
	events := slices.Repeat([]string{`{"user":"u","files":1,"bytes":1}`}, 1001)
	assert.Contains(t, a.send("413 too_large", events...).body, "more than 1000 events")
	padded := oneFile + strings.Repeat(" ", 4<<10)
	a.reserve("413 too_large", "a", padded)
	inChunks := io.MultiReader(strings.NewReader(padded))
	assert.Equal(t, "413 too_large", a.do(a.request("PUT", uploadPath("u", "a"), inChunks)).String())
	assert.Contains(t, a.sendRaw("POST /v1/events", 1<<20+1), "413", "without waiting for the body")
	a.stands(quota.Usage{}, 0)

	a.send("200", events[:1000]...)
	a.stands(usage(1000, 1000), 0)
}

func TestNewChecksItsArguments(t *testing.T) {
	client := quotatest.On(t, memory(t)).Client
	_, err := quotaapi.New(client, nil, nil)
	require.ErrorIs(t, err, quota.ErrInvalid)
	for _, opts := range []quotaapi.Options{{MaxCalls: -1}, {Timeout: -1}, {TusdLease: 169 * time.Hour}} {
		_, err := quotaapi.New(client, quotaapi.Token(token), &opts)
		require.ErrorIs(t, err, quota.ErrInvalid)
	}
}
