package apitest_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// racer is the user, whose name is the hardest for a URL.
const racer, racerInURL = "..", "%2E%2E"

// A badNetwork stands before a server. It sends every third request twice at once, and
// loses the first answer to every fourth.
type badNetwork struct {
	server   atomic.Pointer[process]
	requests atomic.Int64
	doomed   atomic.Bool // the next commit is the server's last
	lost     *sync.Map   // the requests that have lost an answer, on any network
}

func (n *badNetwork) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	url, turn := n.server.Load().url+r.RequestURI, n.requests.Add(1)
	var beside sync.WaitGroup
	if r.Method == http.MethodPost && n.doomed.Swap(false) {
		beside.Go(func() {
			time.Sleep(mathrand.N(time.Millisecond)) // to hit any step of the commit
			_ = n.server.Load().Process.Kill()
		})
	}
	if turn%3 == 0 {
		beside.Go(func() { _, _, _ = send(r.Method, url, string(body)) })
	}
	status, answer, err := send(r.Method, url, string(body))
	beside.Wait()
	if err != nil || turn%4 == 0 && n.isFirstLoss(r) {
		panic(http.ErrAbortHandler)
	}
	w.WriteHeader(status)
	_, _ = w.Write(answer)
}

func (n *badNetwork) isFirstLoss(r *http.Request) bool {
	_, lostBefore := n.lost.LoadOrStore(r.Method+r.RequestURI, nil)
	return !lostBefore
}

// An uploader stores files of 1,000 bytes in its folder.
type uploader struct {
	folder string
	// upload reports whether the file was stored, or refused for the limit.
	upload func() (stored bool, err error)
	log    *quotatest.Log
}

func startExample(t *testing.T, program, source string, servers []string) uploader {
	folder := t.TempDir()
	p := newProcess(t, program, append([]string{filepath.Join(checkout, source), "0", folder}, servers...)...)
	url := p.start(t)
	return uploader{folder: folder, log: &p.log, upload: func() (bool, error) {
		r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, bytes.NewReader(make([]byte, 1000)))
		if err != nil {
			return false, err
		}
		r.Close = true
		r.Header.Set("X-User", racer)
		resp, err := httpClient.Do(r)
		if err != nil {
			return false, err
		}
		defer resp.Body.Close()
		if resp.StatusCode != http.StatusCreated && resp.StatusCode != http.StatusTooManyRequests {
			return false, fmt.Errorf("%s answered %s", source, resp.Status)
		}
		return resp.StatusCode == http.StatusCreated, nil
	}}
}

func goUploader(t *testing.T, client *quota.Client) uploader {
	folder := t.TempDir()
	return uploader{folder: folder, log: new(quotatest.Log), upload: func() (bool, error) {
		room, err := client.Reserve(context.Background(), racer, quotatest.Upload)
		if errors.Is(err, quota.ErrOverLimit) {
			return false, nil
		} else if err != nil {
			return false, err
		}
		saved := os.WriteFile(filepath.Join(folder, rand.Text()), make([]byte, 1000), 0o600)
		_, err = room.Commit(context.Background(), quotatest.Upload)
		return true, errors.Join(saved, err)
	}}
}

// race has each uploader send one file in each lane, all at once, and reports whether any was stored.
func race(t *testing.T, uploaders []uploader, lanes int) bool {
	var (
		uploads   sync.WaitGroup
		anyStored atomic.Bool
	)
	for _, u := range uploaders {
		for range lanes {
			uploads.Go(func() {
				stored, err := u.upload()
				assert.NoError(t, err)
				anyStored.CompareAndSwap(false, stored)
			})
		}
	}
	uploads.Wait()
	return anyStored.Load()
}

func TestThreeLanguagesRaceForOneLimit(t *testing.T) {
	const limit, lanes = 100, 6
	python, node := servertest.Binary(t, "python3", "python3"), servertest.Binary(t, "node", "nodejs")
	t.Parallel()
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		redis := redistest.Start(t)
		startServer := func() *process {
			return serve(t, fmt.Sprint(limit, " files/2 days"), "--store", fmt.Sprintf("redis://%s?scripts=%t", redis.Addr, opts.Scripts))
		}
		lost := new(sync.Map)
		shaky, steady := &badNetwork{lost: lost}, &badNetwork{lost: lost}
		var servers []string
		for _, network := range []*badNetwork{shaky, steady} {
			network.server.Store(startServer())
			front := httptest.NewServer(network)
			defer front.Close()
			servers = append(servers, front.URL)
		}
		client, err := quota.New(quotatest.RedisStore(t, redis.Client(), opts), &quota.Options{Limits: quotatest.Limits(quota.MaxFiles(limit).Over(2))})
		require.NoError(t, err)
		uploaders := []uploader{
			startExample(t, python, "examples/python/service.py", servers),
			startExample(t, node, "examples/node/service.mjs", servers),
			goUploader(t, client),
		}

		// The sixth round is the first in which not all fit.
		for round := 1; round <= 6; round++ {
			kills := round%2 == 0
			shaky.doomed.Store(kills)
			race(t, uploaders, lanes)
			if kills {
				shaky.doomed.Store(false)
				shaky.server.Swap(startServer()).kill()
			}
		}
		for range limit { // racers for the last of the room can all be refused
			if !race(t, uploaders, 1) && !race(t, uploaders[2:], 1) {
				break
			}
		}

		var stored, unknown int64
		for _, u := range uploaders {
			files, err := os.ReadDir(u.folder)
			require.NoError(t, err)
			assert.NotEmpty(t, files)
			stored += int64(len(files))
			unknown += int64(u.log.Count("may not have counted"))
		}
		server := steady.server.Load()
		used, standing := server.used(t, racerInURL), server.standing(t, racerInURL)
		t.Logf("%d stored, %d unknown, %+v counted, %d held", stored, unknown, used, standing.Held)
		assert.LessOrEqual(t, stored, int64(limit))
		assert.Zero(t, standing.Left, "what is not stored is held for a call that was cut off")
		assert.LessOrEqual(t, used.Files, stored)
		assert.GreaterOrEqual(t, used.Files, stored-unknown)
		if opts.Scripts {
			assert.Equal(t, quotatest.Uploads(stored), used)
		}
	})
}
