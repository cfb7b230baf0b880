package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

// Each row has a user of its own, so the counters show what became of each.
func TestResumeAfterKill(t *testing.T) {
	const batch, rows = 1024, 16 * 1024
	run := func(store quota.Store, path string, opts ingest.Options) (ingest.Summary, error) {
		opts.Logger = quotatest.Quiet
		in, err := ingest.New(clientOn(t, store), &opts)
		require.NoError(t, err)
		err = in.Files(t.Context(), path)
		return in.Summary(), err
	}
	if arg, ok := childtest.Arg(); ok {
		url, path, _ := strings.Cut(arg, "\n")
		store := &killedMidway{Store: openURL(t, url)}
		_, err := run(store, path, ingest.Options{})
		require.NoError(t, err)
		return
	}

	content, path := []byte("id,user,day,bytes\n"), filepath.Join(t.TempDir(), "in.csv")
	for i := range rows {
		if i%2 == 0 {
			content = fmt.Append(content, i)
		}
		content = fmt.Appendf(content, ",u%d,2026-03-01,7\n", i)
	}
	require.NoError(t, os.WriteFile(path, content, 0o600))
	for _, kind := range []string{"leveldb", "redis", "scripts"} {
		url := "leveldb:" + t.TempDir()
		switch kind {
		case "scripts":
			url = "redis://" + redistest.Start(t).Addr + "?scripts=true"
		case "redis":
			login := redistest.Start(t).Restricted()
			url = fmt.Sprintf("redis://%s:%s@%s", login.Username, login.Password, login.Addr)
		}
		killWhenItSays(t, "counting", url+"\n"+path)

		var rejects []ingest.Reject
		store := openURL(t, url)
		s, err := run(store, path, ingest.Options{OnReject: func(page []ingest.Reject) error {
			rejects = append(rejects, page...)
			return nil
		}})
		if kind != "redis" || !errors.Is(err, quota.ErrOutcomeUnknown) {
			require.NoError(t, err, kind)
		}
		t.Logf("%s: %d counted before the kill, %d after, %d unknown", kind, s.Duplicates, s.Events, s.Unknown)
		assert.True(t, s.Duplicates >= batch && s.Events >= batch, "%s was not killed midway", kind)
		assert.Len(t, rejects, int(s.Unknown))
		assertOnceUnlessListed(t, store, rows, rejects)
	}
}

// killedMidway asks for a kill after its first Apply, and never lets a fourth end.
type killedMidway struct {
	quota.Store
	calls atomic.Int32
	once  sync.Once
}

func (s *killedMidway) Unwrap() quota.Store { return s.Store }

func (s *killedMidway) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	if s.calls.Add(1) > 3 {
		time.Sleep(time.Minute)
	}
	defer s.once.Do(func() { fmt.Println("counting") })
	return s.Store.Apply(ctx, writes)
}

func assertOnceUnlessListed(t *testing.T, store quota.Store, rows int, listed []ingest.Reject) {
	unknown := map[string]bool{}
	for _, r := range listed {
		unknown[r.Event.User] = true
	}
	exact := 0
	for user, value := range totals(t, store) {
		if unknown[user] {
			require.Contains(t, []quota.Usage{usage(1, 7), usage(1, 0), usage(0, 7), {}}, value, user)
		} else {
			require.Equal(t, usage(1, 7), value, user)
			exact++
		}
	}
	assert.Equal(t, rows-len(unknown), exact)
}
