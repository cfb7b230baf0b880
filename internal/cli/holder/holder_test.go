package holder

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/memstore"
)

func TestMain(m *testing.M) { quotatest.Main(m) }

var (
	clock = clocktest.New()
	today = quota.DayOf(clock.Now())
	alice = quota.Key{User: "alice", Day: today}
	quiet = slog.New(slog.DiscardHandler)

	raiseAlice = []quota.Correction{{Key: alice, New: quotatest.Uploads(1)}}
)

func openFolder(tb testing.TB, dir string) Holding {
	folder, err := leveldbstore.Open(dir, &leveldbstore.Options{Now: clock.Now, TTL: time.Hour})
	require.NoError(tb, err)
	tb.Cleanup(func() { assert.NoError(tb, folder.Close()) })
	return Holding{Dir: dir, Folder: folder, Store: folder}
}

func serveAndDial(tb testing.TB, h Holding) (*Server, *Store) {
	server, err := Serve(h, quiet)
	require.NoError(tb, err)
	tb.Cleanup(func() { server.Close() })
	store, err := Dial(tb.Context(), h.Dir, Leader)
	require.NoError(tb, err)
	return server, store
}

// A scripted store runs the test's code for a scan or a correction.
type scripted struct {
	quota.Store
	scan    func(visit func([]quota.Counter) error) error
	correct func(ctx context.Context) error
}

func (s scripted) Scan(_ context.Context, _, _ quota.Day, visit func([]quota.Counter) error) error {
	return s.scan(visit)
}

func (s scripted) Correct(ctx context.Context, _ []quota.Correction) []error {
	return []error{s.correct(ctx)}
}

func scanForEver(visit func([]quota.Counter) error) error {
	for {
		if err := visit([]quota.Counter{{Key: alice}}); err != nil {
			return err
		}
	}
}

func TestAnswersAreThoseOfTheFolder(t *testing.T) {
	ctx, h := t.Context(), openFolder(t, t.TempDir())
	window := quota.Window{User: "alice", From: today.AddDays(-1), To: today, Now: clock.Now()}
	for i, user := range quotatest.Users(3000) {
		require.NoError(t, h.Folder.Add(ctx, quota.Write{Key: quota.Key{User: user, Day: today.AddDays(-i % 3)}, Delta: quotatest.Usage(-1, int64(i))}).Err)
	}
	require.NoError(t, h.Folder.Reserve(ctx, window, quota.Hold{ID: "h", Day: today, Amount: quotatest.Uploads(1), Until: clock.Now().Add(time.Minute)}, nil))
	require.NoError(t, h.Folder.PutRecord(ctx, "zone", "+08:00", true))
	_, remote := serveAndDial(t, h)
	require.NoError(t, remote.Correct(ctx, raiseAlice)[0])
	require.NoError(t, remote.PutProgress(ctx, quota.Progress{Records: []quota.ProgressRecord{{Name: "n", Value: "\xff", Version: 2}}}))

	type able interface {
		quota.ShareStore
		quota.ProgressStore
	}
	keys := []quota.Key{alice, {User: "nobody", Day: today}}
	for name, read := range map[string]func(able) (any, error){
		"TTL":             func(s able) (any, error) { return s.TTL(), nil },
		"Records":         func(s able) (any, error) { return s.Records(ctx) },
		"Range":           func(s able) (any, error) { return s.Range(ctx, "alice", window.From, window.To) },
		"Lookup":          func(s able) (any, error) { return s.Lookup(ctx, keys) },
		"Progress":        func(s able) (any, error) { return s.Progress(ctx) },
		"CorrectedWithin": func(s able) (any, error) { return s.CorrectedWithin(ctx, keys, time.Minute) },
		"Standing": func(s able) (any, error) {
			standing, err := s.Standing(ctx, window)
			for i, h := range standing.Holds {
				standing.Holds[i].Until = h.Until.UTC()
			}
			return standing, err
		},
		"Scan": func(s able) (any, error) {
			var all []quota.Counter
			err := s.Scan(ctx, window.From, quota.Day{}, func(page []quota.Counter) error {
				all = append(all, page...)
				_, err := s.Lookup(ctx, keys) // a visitor may call the store
				return err
			})
			return all, err
		},
	} {
		want, err := read(h.Folder)
		require.NoError(t, err, name)
		require.NotEmpty(t, want, name)
		got, err := read(remote)
		require.NoError(t, err, name)
		assert.Equal(t, want, got, name)
	}
	assert.ErrorIs(t, remote.Correct(ctx, raiseAlice)[0], quota.ErrConflict)
	assert.ErrorIs(t, remote.Add(ctx, quota.Write{Key: alice}).Err, errors.ErrUnsupported)
}

func TestErrorsKeepTheirKindAndText(t *testing.T) {
	require.NoError(t, packError(nil).unpack())
	for name, kind := range errorKinds {
		got := packCounter(quota.Counter{Err: fmt.Errorf("%w: why", kind)}).unpack().Err
		assert.EqualError(t, got, kind.Error()+": why")
		for otherName, other := range errorKinds {
			assert.Equal(t, name == otherName, errors.Is(got, other), "%s as %s", name, otherName)
		}
	}
}

func TestAKilledHolder(t *testing.T) {
	if dir, isChild := childtest.Arg(); isChild {
		h := openFolder(t, dir)
		h.Store = scripted{h.Folder, scanForEver, func(ctx context.Context) error {
			fmt.Println(h.Folder.Correct(ctx, raiseAlice)[0])
			<-ctx.Done()
			return nil
		}}
		serveAndDial(t, h)
		fmt.Println("listening")
		time.Sleep(time.Minute)
	}
	ctx, dir := t.Context(), t.TempDir()
	child := childtest.Start(t, dir)
	require.True(t, child.Output.Scan())
	remote, err := Dial(ctx, dir, Leader)
	require.NoError(t, err)

	corrected := make(chan error, 1)
	go func() { corrected <- remote.Correct(ctx, raiseAlice)[0] }()
	require.True(t, child.Output.Scan())
	err = remote.Scan(ctx, today, today, func([]quota.Counter) error {
		child.Kill()
		return nil
	})
	assert.ErrorIs(t, err, quota.ErrUnavailable)
	assert.ErrorContains(t, err, "stopped before it had answered")
	err = <-corrected
	assert.ErrorIs(t, err, quota.ErrOutcomeUnknown)
	assert.NotErrorIs(t, err, quota.ErrUnavailable, "that would invite a second try")

	child.Wait()
	require.FileExists(t, filepath.Join(dir, socketName))
	err = remote.Correct(ctx, raiseAlice)[0]
	assert.ErrorIs(t, err, ErrNoAnswer)
	assert.NotErrorIs(t, err, quota.ErrOutcomeUnknown)

	serveAndDial(t, openFolder(t, dir))
	days, err := remote.Range(ctx, "alice", today, today)
	require.NoError(t, err)
	assert.Equal(t, []quota.Usage{quotatest.Uploads(1)}, days)
}

func TestAFrozenHolderGetsACorrectionOnce(t *testing.T) {
	dir := t.TempDir()
	listener, err := listen(dir)
	require.NoError(t, err)
	defer listener.Close()
	remote := &Store{dir: dir, frozenAfter: time.Second}
	err = remote.Correct(t.Context(), raiseAlice)[0]
	assert.ErrorIs(t, err, quota.ErrOutcomeUnknown)
	assert.ErrorContains(t, err, "may be frozen")

	// The next connection is the test's own, so the store has made no other.
	marker, err := dial(t.Context(), dir)
	require.NoError(t, err)
	defer marker.Close()
	require.NoError(t, gob.NewEncoder(marker).Encode(request{Method: "marker"}))
	for _, want := range []string{methodCorrect, "marker"} {
		conn, err := listener.Accept()
		require.NoError(t, err)
		var got request
		require.NoError(t, gob.NewDecoder(conn).Decode(&got))
		assert.Equal(t, want, got.Method)
		conn.Close()
	}
}

func TestASlowCallHasHeartbeatsAndCanBeInterrupted(t *testing.T) {
	h, ended := openFolder(t, t.TempDir()), make(chan struct{})
	h.Store = scripted{Store: h.Folder, correct: func(ctx context.Context) error {
		defer close(ended)
		<-ctx.Done()
		return ctx.Err()
	}}
	_, remote := serveAndDial(t, h)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	_, err := remote.stream(ctx, request{Method: methodCorrect, FolderLed: true}, func(reply) error {
		interrupt()
		return nil
	})
	assert.ErrorIs(t, err, context.Canceled)
	assert.ErrorIs(t, err, quota.ErrOutcomeUnknown)
	<-ended
}

func TestAStalledScanNeitherPilesUpNorKeepsTheHolderRunning(t *testing.T) {
	var pages atomic.Int64
	h := openFolder(t, t.TempDir())
	h.Store = scripted{Store: h.Folder, scan: func(visit func([]quota.Counter) error) error {
		return scanForEver(func(page []quota.Counter) error {
			pages.Add(1)
			return visit(page)
		})
	}}
	server, remote := serveAndDial(t, h)
	err := remote.Scan(t.Context(), today, today, func([]quota.Counter) error {
		server.Close()
		return nil
	})
	assert.ErrorIs(t, err, quota.ErrUnavailable)
	assert.Less(t, pages.Load(), int64(20_000), "no more than fit in the socket")
	assert.NoFileExists(t, filepath.Join(h.Dir, socketName))
}

func TestAHolderThatStopsSaysSo(t *testing.T) {
	h, began := openFolder(t, t.TempDir()), make(chan struct{})
	h.Store = scripted{Store: h.Folder, correct: func(ctx context.Context) error {
		close(began)
		<-ctx.Done()
		return ctx.Err()
	}}
	server, remote := serveAndDial(t, h)
	go func() {
		<-began
		server.stop()
	}()
	err := remote.Correct(t.Context(), raiseAlice)[0]
	assert.ErrorContains(t, err, "the process that")
	assert.NotErrorIs(t, err, context.Canceled)
}

func TestACorrectionStaysWithTheStoreThatWasRead(t *testing.T) {
	ctx, h := t.Context(), openFolder(t, t.TempDir())
	other, err := memstore.New(nil)
	require.NoError(t, err)
	both, err := quota.NewSwitch(h.Folder, other, quota.LevelDBOnly, &quota.SwitchOptions{Logger: quiet})
	require.NoError(t, err)
	t.Cleanup(func() { both.Close() })
	h.Store = both
	_, remote := serveAndDial(t, h)
	require.NoError(t, both.ForceMode(ctx, quota.RedisOnly))
	assert.ErrorContains(t, remote.Correct(ctx, raiseAlice)[0], "has taken the lead")

	remote, err = Dial(ctx, h.Dir, Leader)
	require.NoError(t, err)
	assert.NoError(t, remote.Correct(ctx, raiseAlice)[0])
}

func TestABadRequestLeavesTheHolderRunning(t *testing.T) {
	ctx, h := t.Context(), openFolder(t, t.TempDir())
	h.Store = scripted{Store: h.Folder, correct: func(context.Context) error { panic("a bug") }}
	_, remote := serveAndDial(t, h)
	assert.ErrorIs(t, remote.Correct(ctx, raiseAlice)[0], quota.ErrOutcomeUnknown)
	_, err := remote.call(ctx, request{Method: "OfALaterRelease"})
	assert.ErrorIs(t, err, errors.ErrUnsupported)

	conn, err := dial(ctx, h.Dir)
	require.NoError(t, err)
	defer conn.Close()
	require.NoError(t, gob.NewEncoder(conn).Encode("no request"))
	var got reply
	require.NoError(t, gob.NewDecoder(conn).Decode(&got))
	assert.ErrorContains(t, got.Failure.unpack(), "cannot read the request")

	_, err = remote.Records(ctx)
	assert.NoError(t, err)
}

func TestAnyFolderHasAnAddress(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"@data", strings.Repeat("long", 60)} {
		serveAndDial(t, openFolder(t, name))
		assert.FileExists(t, filepath.Join(name, socketName))

		dir, err := filepath.Abs(name)
		require.NoError(t, err)
		assert.NoError(t, withLink(dir, socketName, func(address string) error {
			assert.LessOrEqual(t, len(address), maxAddress)
			_, err := os.Stat(address)
			return err
		}))
	}
}

// BenchmarkScan compares a scan through the holder with the holder's own.
func BenchmarkScan(b *testing.B) {
	h := openFolder(b, b.TempDir())
	var counters []quota.Counter
	for _, user := range quotatest.Users(200_000) {
		counters = append(counters, quota.Counter{Key: quota.Key{User: user, Day: today}, Usage: quotatest.Uploads(1)})
	}
	require.NoError(b, h.Folder.Put(b.Context(), counters))
	_, remote := serveAndDial(b, h)
	for name, store := range map[string]quota.Store{"own": h.Folder, "through": remote} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				require.NoError(b, store.Scan(b.Context(), today, today, func([]quota.Counter) error { return nil }))
			}
		})
	}
}
