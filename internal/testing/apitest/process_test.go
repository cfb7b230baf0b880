package apitest_test

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

const (
	roomy   = "1000000 files/day"
	oneFile = `{"files":1,"bytes":1000}`
)

func (p *process) dial() (net.Conn, error) {
	return net.Dial("tcp", strings.TrimPrefix(p.url, "http://"))
}

func TestSIGTERMFinishesTheCallsInHand(t *testing.T) {
	t.Parallel()
	store := "leveldb:" + t.TempDir()
	server := serve(t, roomy, "--store", store)
	conn, err := server.dial()
	require.NoError(t, err)
	defer conn.Close()
	answers := bufio.NewReader(conn)
	nextStatus := func() int {
		resp, err := http.ReadResponse(answers, nil)
		require.NoError(t, err)
		defer resp.Body.Close()
		return resp.StatusCode
	}
	fmt.Fprintf(conn, "POST /v1/users/u/uploads/a/commit HTTP/1.1\r\nHost: quota\r\nAuthorization: Bearer %s\r\n"+
		"Expect: 100-continue\r\nContent-Length: %d\r\n\r\n", token, len(oneFile))
	require.Equal(t, http.StatusContinue, nextStatus())

	require.NoError(t, server.Process.Signal(syscall.SIGTERM))
	servertest.Await(t, "the port to close", func() error {
		late, err := server.dial()
		if err != nil {
			return nil //nolint:nilerr // it has
		}
		return errors.Join(errors.New("it is open"), late.Close())
	})
	fmt.Fprint(conn, oneFile)
	assert.Equal(t, http.StatusOK, nextStatus())
	require.NoError(t, server.Wait())
	assert.Equal(t, quotatest.Upload, serve(t, roomy, "--store", store).used(t, "u"))
}

func TestAClientThatNeverEndsItsHeadersIsDropped(t *testing.T) {
	t.Parallel()
	conn, err := serve(t, roomy, "--store", "memory:").dial()
	require.NoError(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "GET /healthz HTTP/1.1\r\n")
	require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.ReadAll(conn)
	require.NoError(t, err)
}

type switchStatus struct {
	quota.SwitchStatus
	SyncState string `json:"sync_state"`
}

func (p *process) awaitStatus(t *testing.T, what string, holds func(switchStatus) bool) {
	servertest.Await(t, what, func() error {
		var status switchStatus
		answer := p.ok(t, http.MethodGet, "/quota/status", "")
		require.NoError(t, json.Unmarshal(answer, &status))
		if !holds(status) {
			return errors.New(string(answer))
		}
		return nil
	})
}

func caughtUp(s switchStatus) bool { return !s.Unsynced && s.SyncState == "done" }

// uploadMany counts 100 uploads, and repeats those of the step before.
func (p *process) uploadMany(t *testing.T, step int) {
	for i := max(step-2, 0) * 100; i < step*100; i++ {
		p.ok(t, http.MethodPost, fmt.Sprintf("/v1/users/u/uploads/%d/commit", i), oneFile)
	}
}

func TestTheMirrorCatchesUpAfterAKill(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	proxy := redistest.StartProxy(redis)
	stores := []string{"--store", "leveldb:" + t.TempDir(), "--mirror", "redis://" + proxy.Addr}
	start := func(mode string) *process { return serve(t, roomy, append(stores, "--mode", mode)...) }
	onRedis := serve(t, roomy, "--store", "redis://"+redis.Addr)

	server := start("both")
	server.awaitStatus(t, "the first sync", caughtUp)
	proxy.SetDown(true)
	server.uploadMany(t, 1)
	server.kill()
	proxy.SetDown(false)
	require.Zero(t, onRedis.used(t, "u"))

	server = start("both")
	server.awaitStatus(t, "Redis to catch up", caughtUp)
	require.Equal(t, quotatest.Uploads(100), onRedis.used(t, "u"))
	server.ok(t, http.MethodPost, "/quota/mode?mode=both-redis-first", "")
	server.uploadMany(t, 2)
	server.kill()
	onRedis.uploadMany(t, 3) // which LevelDB surely lacks

	server = start("both-redis-first")
	server.awaitStatus(t, "LevelDB to catch up", caughtUp)
	server.ok(t, http.MethodPost, "/quota/mode?mode=both", "")
	server.uploadMany(t, 4)
	assert.Equal(t, quotatest.Uploads(400), server.used(t, "u"))
	require.NoError(t, server.Process.Signal(syscall.SIGTERM))
	require.NoError(t, server.Wait())
	assert.Equal(t, quotatest.Uploads(400), onRedis.used(t, "u"))
}

func TestARedisThatLostItsDataIsNotCopiedToLevelDB(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	stores := []string{"--store", "leveldb:" + t.TempDir(), "--mirror", "redis://" + redis.Addr}
	server := serve(t, roomy, stores...)
	server.uploadMany(t, 1)
	server.awaitStatus(t, "the first sync", caughtUp)
	server.ok(t, http.MethodPost, "/quota/mode?mode=both-redis-first", "")
	server.kill()
	redis.Do("flushall")

	server = serve(t, roomy, append(stores, "--mode", "both-redis-first")...)
	server.awaitStatus(t, "the loss to show", func(s switchStatus) bool { return s.Stale != "" })
	server.ok(t, http.MethodPost, "/v1/users/u/uploads/late/commit", oneFile)
	server.awaitStatus(t, "the write to be mirrored", func(s switchStatus) bool { return s.Mirrored > 0 })
	server.ok(t, http.MethodPost, "/quota/mode?mode=both&force=true", "")
	assert.Equal(t, quotatest.Uploads(101), server.used(t, "u"))
}
