package main

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

const oneUpload = `{"files":1,"bytes":1000}`

// as gives a request of fetch a bearer token, a method and a body.
func as(token, method, body string) func(*http.Request) {
	return func(r *http.Request) {
		r.Method = method
		r.Body = io.NopCloser(strings.NewReader(body))
		r.ContentLength = int64(len(body))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded") // as curl -d does
		r.Header.Set("Authorization", "Bearer "+token)
	}
}

func awaitAnswer(t *testing.T, url, want string) {
	servertest.Await(t, want, func() error {
		if got := fetch(t, url, as("writer", "GET", "")); !strings.Contains(got, want) {
			return errors.New(got)
		}
		return nil
	})
}

// during ends the servers that step starts before it returns.
func (c *cli) during(step func(*cli)) {
	c.t.Run("serving", func(t *testing.T) {
		inner := *c
		inner.t = t
		step(&inner)
	})
}

func TestServeTheAPIWithNoSetUp(t *testing.T) {
	c := newCLI(t)
	c.env[apiTokenVariable] = "writer"
	c.during(func(c *cli) {
		t := c.t
		url := c.serving("--api", "--limits", c.file("limits.yaml", "default: 1 file/day"))
		assert.Regexp(t, "^200", fetch(t, url+"v1/users/../uploads/a", as("writer", "PUT", oneUpload)))
		assert.Regexp(t, "^429", fetch(t, url+"v1/users/%2E%2E/uploads/b", as("writer", "PUT", oneUpload)))
		assert.Regexp(t, "^200", fetch(t, url+"v1/users/../uploads/a/commit", as("writer", "POST", oneUpload)))
		assert.Contains(t, fetch(t, url+"?user=..", nil), "1 file/day")

		c.file("limits.yaml", "default: 2 files/day")
		awaitAnswer(t, url+"v1/users/../limits", `"left":1`)
		c.file("limits.yaml", "default: 2 files/month")
		awaitAnswer(t, url+"metrics", "quota_limits_file_ok 0")
		awaitAnswer(t, url+"metrics", `quota_api_requests_total{route="reserve",status="429"} 1`)
		awaitAnswer(t, url+"metrics", `quota_operations_total{op="commit",outcome="ok"} 1`)
	})
	assert.Contains(t, c.ok("get", ".."), "1 file, 1000 B")
	assert.Contains(t, c.exits(exitFailed, "serve", "--api", "--limits", c.dir+"/limits.yaml").stderr, "ttl=32d")
}

func TestEachTokenOpensItsOwnRoutes(t *testing.T) {
	c := newCLI(t)
	c.env[tokenVariable] = "reader"
	c.env[apiTokenVariable] = "writer"
	c.env[adminTokenVariable] = "admin"
	url := c.serving("--api", "--mirror", "memory:")
	for route, admitted := range map[string]string{
		"GET ":                     "reader",
		"PUT v1/users/u/uploads/a": "writer",
		"GET v1/users/u/days":      "writer",
		"GET openapi.json":         "writer",
		"GET metrics":              "reader writer",
		"GET quota/status":         "admin",
		"GET healthz":              "reader writer admin none",
		"GET readyz":               "reader writer admin none",
	} {
		method, path, _ := strings.Cut(route, " ")
		for _, token := range []string{"reader", "writer", "admin", "none"} {
			want := "^40[13]"
			if strings.Contains(admitted, token) {
				want = "^200"
			}
			assert.Regexp(t, want, fetch(t, url+path, as(token, method, oneUpload)), "%s with %s", route, token)
		}
	}
}

func TestWithoutTheFlagServeOnlyReads(t *testing.T) {
	c := newCLI(t)
	c.env["QUOTA_STORE"] = "memory:"
	c.env[apiTokenVariable] = "writer"
	url := c.serving()
	assert.Regexp(t, "^404 this server is read-only", fetch(t, url+"v1/users/u/uploads/a/commit", as("writer", "POST", oneUpload)))
	assert.Regexp(t, "^200", fetch(t, url+"readyz", nil))
	assert.Contains(t, fetch(t, url+"metrics", nil), "\nquota_store_up 1")
	assert.Regexp(t, "^403|^401", fetch(t, url+"metrics", func(r *http.Request) { r.Host = "site.example" }))
}

func TestServeRefusesAtTheStart(t *testing.T) {
	const writer = apiTokenVariable + "=writer"
	for _, c := range []struct{ env, args, want string }{
		{tokenVariable + "=  ", "", "has only spaces"},
		{"", "--api", "needs a secret in " + apiTokenVariable},
		{tokenVariable + "=reader", "--api", "needs a secret in " + apiTokenVariable},
		{apiTokenVariable + "= \n", "--api", "has only spaces"},
		{apiTokenVariable + "=a\nb", "--api", "line break"},
		{writer + "," + tokenVariable + "=writer", "--api", "could write"},
		{writer + "," + adminTokenVariable + "=writer", "--api --mirror memory:", "must differ"},
		{writer, "--mirror memory:", "--mirror needs --api"},
		{writer, "--api --mode both", "needs a second store"},
		{writer, "--api --mirror memory: --mode all", "none of leveldb-only"},
		{writer, "--api --store redis://127.0.0.1:1 --mirror memory: --mode redis-only", "swap the two"},
		{writer, "--api --max-calls 0", "more than 0"},
		{writer, "--api --tusd-lease 200h", "168h"},
		{writer, "--api --limits=", "--limits is empty"},
		{writer, "--api --tls-cert cert.pem", "go together"},
	} {
		cli := newCLI(t)
		for setting := range strings.SplitSeq(c.env, ",") {
			name, value, _ := strings.Cut(setting, "=")
			cli.env[name] = value
		}
		args := append([]string{"serve", "--listen", "127.0.0.1:0"}, strings.Fields(c.args)...)
		assert.Contains(t, cli.exits(exitUsage, args...).stderr, c.want)
	}
}

func TestServeOverTLS(t *testing.T) {
	c, certificate := newCLI(t), redistest.NewCertificate(t)
	c.env[apiTokenVariable] = "writer"
	url := c.serving("--api", "--tls-cert", certificate.CertFile, "--tls-key", certificate.KeyFile)
	require.Regexp(t, "^https://", url)
	client := http.Client{Transport: &http.Transport{TLSClientConfig: certificate.Config, ForceAttemptHTTP2: true}}
	defer client.CloseIdleConnections()
	r, err := http.NewRequestWithContext(t.Context(), http.MethodPut, url+"v1/users/a%2Fb/uploads/a", nil)
	require.NoError(t, err)
	as("writer", "PUT", oneUpload)(r)
	resp, err := client.Do(r)
	require.NoError(t, err)
	defer resp.Body.Close()
	assert.Equal(t, "HTTP/2.0 200 OK", resp.Proto+" "+resp.Status)
}

func TestServeIsNotReadyWhileRedisIsFrozen(t *testing.T) {
	c, redis := newCLI(t), redistest.Start(t)
	c.env[apiTokenVariable] = "writer"
	url := c.serving("--api", "--store", "redis://"+redis.Addr)
	awaitText(t, url+"readyz", "200 ready")
	assert.Regexp(t, `quota_batch_size_count [1-9]`, fetch(t, url+"metrics", as("writer", "GET", "")))
	redis.Hang()
	assert.Regexp(t, "^503", fetch(t, url+"readyz", nil))
	assert.Regexp(t, "^200", fetch(t, url+"healthz", nil))
	awaitAnswer(t, url+"metrics", "quota_store_up 0")
	redis.Resume()
	awaitText(t, url+"readyz", "200 ready")
}

func TestAMirrorThatIsDownStopsServeOnlyIfItLeads(t *testing.T) {
	c, proxy := newCLI(t), redistest.StartProxy(redistest.Start(t))
	c.env[apiTokenVariable] = "writer"
	mirror := "redis://" + proxy.Addr + "?retry_for=0"
	proxy.SetDown(true)
	assert.Contains(t, c.exits(exitFailed, "serve", "--api", "--mirror", mirror, "--mode", "redis-only").stderr, "cannot reach")

	url := c.serving("--api", "--mirror", mirror)
	assert.Regexp(t, "^200", fetch(t, url+"v1/users/u/uploads/a/commit", as("writer", "POST", oneUpload)))
	assert.Regexp(t, "^200", fetch(t, url+"readyz", nil))
	assert.Regexp(t, "^403", fetch(t, url+"quota/status", as("", "GET", "")))
	awaitAnswer(t, url+"metrics", "\nquota_mirror_follower_down 1")
	proxy.SetDown(false)
	awaitAnswer(t, url+"metrics", "quota_mirror_unsynced 0")
	assert.Contains(t, c.ok("get", "u", "--store", mirror), "1 file")
}

func TestAServerThatCountedNothingLeavesItsZoneToTheOthers(t *testing.T) {
	c := newCLI(t)
	c.env[apiTokenVariable] = "writer"
	c.env["QUOTA_STORE"] = "redis://" + redistest.Start(t).Addr
	c.during(func(c *cli) { c.serving("--api", "--tz", "Asia/Shanghai") })
	assert.Contains(t, c.ok("settings"), "Asia/Shanghai")
}

func TestServeOnACluster(t *testing.T) {
	c := newCLI(t)
	c.env[apiTokenVariable] = "writer"
	c.env["QUOTA_STORE"] = "redis-cluster://" + redistest.StartCluster(t, 3, 0).Addrs()[0]
	url := c.serving("--api", "--limits", c.file("limits.yaml", "default: 1 file/day"))
	awaitText(t, url+"readyz", "200 ready")
	for _, user := range []string{"a", "b", "c", "%7Ba%7D", "%7D"} {
		uploads := url + "v1/users/" + user + "/uploads/"
		assert.Regexp(t, "^200", fetch(t, uploads+"%7Bx%7D", as("writer", "PUT", oneUpload)))
		assert.Regexp(t, "^429", fetch(t, uploads+"y", as("writer", "PUT", oneUpload)))
		for range 2 {
			assert.Equal(t, `200 {"total":`+oneUpload+"}\n", fetch(t, uploads+"%7Bx%7D/commit", as("writer", "POST", oneUpload)))
		}
	}
}
