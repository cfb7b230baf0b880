package apitest_test

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

func TestTheServerDoesWhatItsOpenAPIDocumentSays(t *testing.T) {
	schemathesis := tool(t, "QUOTA_SCHEMATHESIS")
	t.Parallel()
	config, err := filepath.Abs("testdata/schemathesis.toml")
	require.NoError(t, err)
	server := serve(t, "[3 files/day, 1 TB/7 days]", "--store", "leveldb:"+t.TempDir())
	run := newProcess(t, schemathesis, "--config-file", config, "run", server.url+"/openapi.json", "--header", "Authorization: Bearer "+token)
	run.Dir = t.TempDir()
	run.Stdout = &run.log
	require.NoError(t, run.Run())
	assert.Contains(t, run.log.String(), "Tested: 10")
}

const mb = 1_000_000

// A tusd is the stock binary, with its hooks sent to a server of ours.
type tusd struct {
	t                *testing.T
	quota            *process
	redis            *redistest.Proxy
	endpoint, folder string
	nodeModules      string
}

func startTusd(t *testing.T, program string, args ...string) tusd {
	s := tusd{t: t, folder: t.TempDir(), nodeModules: tool(t, "QUOTA_NODE_MODULES")}
	s.redis = redistest.StartProxy(redistest.Start(t))
	s.quota = serve(t, "100 MB/2 days", "--store", "redis://"+s.redis.Addr+"?retry_for=1s")
	hook := strings.Replace(s.quota.url, "//", "//tusd:"+token+"@", 1) + "/v1/hooks/tusd"
	port := strconv.Itoa(servertest.FreePort(t))
	p := newProcess(t, program, append([]string{"-host", "127.0.0.1", "-port", port, "-upload-dir", s.folder, "-hooks-http", hook}, args...)...)
	p.Stdout = &p.log
	require.NoError(t, p.Start())
	address := net.JoinHostPort("127.0.0.1", port)
	s.endpoint = "http://" + address + "/files/"
	servertest.Await(t, "tusd", func() error {
		_, _, err := send(http.MethodOptions, s.endpoint, "")
		return err
	})
	return s
}

// client runs tus-js-client, and returns the upload's URL.
func (s tusd) client(wantOutcome, user string, size int, action ...string) string {
	s.t.Helper()
	p := newProcess(s.t, "node", append([]string{"testdata/tus-client.cjs", s.endpoint, user, strconv.Itoa(size)}, action...)...)
	p.Env = append(p.Env, "NODE_PATH="+s.nodeModules)
	var ended struct{ URL, Outcome string }
	require.NoError(s.t, json.Unmarshal([]byte(p.start(s.t)), &ended))
	require.Regexp(s.t, wantOutcome, ended.Outcome)
	return ended.URL
}

// charges waits for the hooks, of which tusd sends most after it has answered.
func (s tusd) charges(want quota.Usage, held int64) {
	s.t.Helper()
	servertest.Await(s.t, fmt.Sprintf("%+v used and %d held", want, held), func() error {
		if used, standing := s.quota.used(s.t, "ada"), s.quota.standing(s.t, "ada"); used != want || standing.Held != held {
			return fmt.Errorf("%+v used and %d held", used, standing.Held)
		}
		return nil
	})
}

func TestTusdIsChargedExactly(t *testing.T) {
	program := tool(t, "QUOTA_TUSD")
	t.Parallel()
	for name, args := range map[string][]string{
		"default hooks": nil,
		"all hooks":     {"-hooks-enabled-events", "pre-create,post-create,post-receive,pre-finish,post-finish,pre-terminate,post-terminate"},
	} {
		t.Run(name, func(t *testing.T) {
			s := startTusd(t, program, args...)
			first := s.client("broken", "ada", 60*mb, "break")
			s.charges(quota.Usage{}, 60*mb)
			part, err := os.Stat(filepath.Join(s.folder, path.Base(first)))
			require.NoError(t, err)
			assert.True(t, part.Size() >= mb && part.Size() < 60*mb, "%d bytes have arrived", part.Size())
			s.client(`^429 .*"held":60000000`, "ada", 50*mb, "upload")
			s.client(`^413 .*never fit`, "ada", 101*mb, "upload")
			s.client(`^401 `, "", mb, "upload")

			assert.Equal(t, first, s.client("finished", "other", 60*mb, "upload", first))
			s.charges(quotatest.Usage(1, 60*mb), 0)
			s.client("finished", "ada", 60*mb, "upload", first)

			second := s.client("broken", "ada", 40*mb, "break")
			s.charges(quotatest.Usage(1, 60*mb), 40*mb)
			s.client("terminated", "other", 0, "terminate", second)
			s.charges(quotatest.Usage(1, 60*mb), 0)

			s.client("finished", "ada", 0, "upload")
			s.charges(quotatest.Usage(2, 60*mb), 0)
			s.client("terminated", "other", 0, "terminate", first)
			s.charges(quotatest.Usage(1, 0), 0)
			assert.Zero(t, s.quota.used(t, "other"))
		})
	}
}

func TestTusdRepeatsAFinishThroughAnOutage(t *testing.T) {
	program := tool(t, "QUOTA_TUSD")
	t.Parallel()
	s := startTusd(t, program, "-hooks-http-retry", "60", "-hooks-http-timeout", "5m", "-request-completion-timeout", "5m")
	url := s.client("broken", "ada", 60*mb, "break")
	s.redis.SetDown(true)
	s.client("^503 ", "ada", mb, "upload")
	s.client("finished", "ada", 60*mb, "upload", url)
	servertest.Await(t, "more failures than tusd's default allows", func() error {
		if n := s.quota.log.Count("a hook of tusd failed"); n < 4 {
			return fmt.Errorf("there are %d", n)
		}
		return nil
	})
	s.redis.SetDown(false)
	s.charges(quotatest.Usage(1, 60*mb), 0)
}
