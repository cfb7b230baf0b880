// Package apitest_test runs quota serve --api as a process of its own, with real
// clients: the examples in Python and Node, tusd and schemathesis.
package apitest_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/servertest"
)

const (
	checkout   = "../../.."
	token      = "writer"
	adminToken = "admin"
)

// scratch holds the command.
var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "quota-api-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

var buildCommand = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("go", "build", "-C", checkout, "-buildvcs=false", "-o", scratch, "./quota").CombinedOutput()
})

func command(t testing.TB) string {
	output, err := buildCommand()
	require.NoError(t, err, "%s", output)
	return filepath.Join(scratch, "quota")
}

// tool returns a program that .ci/languages installs, or skips the test.
func tool(t *testing.T, variable string) string {
	path := os.Getenv(variable)
	if path == "" {
		t.Skipf("this test needs $%s, which .ci/languages sets", variable)
	}
	return path
}

// A process runs until it is killed, or its test ends.
type process struct {
	*exec.Cmd
	// url is that of a server, without a slash at the end.
	url string
	log quotatest.Log
}

func newProcess(t testing.TB, program string, args ...string) *process {
	p := &process{Cmd: exec.CommandContext(t.Context(), program, args...)}
	p.Env = append(os.Environ(), "QUOTA_API_TOKEN="+token, "QUOTA_ADMIN_TOKEN="+adminToken, "no_proxy=127.0.0.1")
	p.Stderr = &p.log
	servertest.DieWithParent(p.Cmd)
	t.Cleanup(func() {
		p.kill()
		if t.Failed() {
			t.Logf("%s logged:\n%s", p, p.log.String())
		}
	})
	return p
}

// start returns the first line that the process prints.
func (p *process) start(t testing.TB) string {
	stdout, err := p.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, p.Start())
	line, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	return strings.TrimSpace(line)
}

// kill ends the process as kill -9 does.
func (p *process) kill() {
	if p.Process != nil {
		_ = p.Process.Kill() // it may have ended
		_ = p.Wait()
	}
}

// serve starts quota serve --api with one limit for everyone.
func serve(t testing.TB, limit string, args ...string) *process {
	limits := filepath.Join(t.TempDir(), "limits.yaml")
	require.NoError(t, os.WriteFile(limits, []byte("default: "+limit), 0o600))
	p := newProcess(t, command(t), append([]string{"serve", "--api", "--json", "--listen", "127.0.0.1:0", "--limits", limits}, args...)...)
	var started struct{ URL string }
	require.NoError(t, json.Unmarshal([]byte(p.start(t)), &started))
	p.url = strings.TrimSuffix(started.URL, "/")
	return p
}

var httpClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}

// send gives the token that the path needs.
func send(method, url, body string) (status int, answer []byte, err error) {
	r, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	r.Header.Set("Authorization", "Bearer "+token)
	if strings.HasPrefix(r.URL.Path, "/quota/") {
		r.Header.Set("Authorization", "Bearer "+adminToken)
	}
	resp, err := httpClient.Do(r)
	if err != nil {
		return 0, nil, err
	}
	defer resp.Body.Close()
	answer, err = io.ReadAll(resp.Body)
	return resp.StatusCode, answer, err
}

// ok sends a request that must succeed, and returns the answer.
func (p *process) ok(t testing.TB, method, path, body string) []byte {
	t.Helper()
	status, answer, err := send(method, p.url+path, body)
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, status, "%s %s: %s", method, path, answer)
	return answer
}

// standing returns how a user stands against the server's limit.
func (p *process) standing(t testing.TB, user string) quota.Allowance {
	var answer struct{ Limits []quota.Allowance }
	require.NoError(t, json.Unmarshal(p.ok(t, http.MethodGet, "/v1/users/"+user+"/limits", ""), &answer))
	return answer.Limits[0]
}

// used adds up yesterday and today, as these tests run on the real clock.
func (p *process) used(t testing.TB, user string) (sum quota.Usage) {
	yesterday := quota.DayOf(time.Now().UTC()).AddDays(-1)
	var answer struct{ Days []quota.DayUsage }
	require.NoError(t, json.Unmarshal(p.ok(t, http.MethodGet, fmt.Sprintf("/v1/users/%s/days?from=%s", user, yesterday), ""), &answer))
	for _, day := range answer.Days {
		sum.Files += day.Files
		sum.Bytes += day.Bytes
	}
	return sum
}
