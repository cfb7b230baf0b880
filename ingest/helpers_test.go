package ingest

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
)

const header = "id,user,day,bytes\n"

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"))
}

func newStore(t testing.TB) quota.Store {
	store, err := memstore.New(nil)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

// A job is an Ingester that keeps its rejects.
type job struct {
	*Ingester
	rejects []Reject
}

func newJob(t testing.TB, store quota.Store, clientOpts *quota.Options, opts Options) *job {
	client, err := quota.New(store, clientOpts)
	require.NoError(t, err)
	j := &job{}
	opts.Logger = slog.New(slog.DiscardHandler)
	if opts.OnReject == nil {
		opts.OnReject = func(rejects []Reject) error {
			j.rejects = append(j.rejects, rejects...)
			return nil
		}
	}
	j.Ingester, err = New(client, &opts)
	require.NoError(t, err)
	return j
}

// stored returns the counters as the rows of an export.
func stored(t testing.TB, store quota.Store) (rows []string) {
	require.NoError(t, store.Scan(context.Background(), quota.Day{}, quota.Day{}, func(page []quota.Counter) error {
		for _, c := range page {
			rows = append(rows, fmt.Sprintf("%s,%s,%d,%d", c.User, c.Day, c.Files, c.Bytes))
		}
		return nil
	}))
	return rows
}

func expected(t testing.TB, name string) []string {
	data, err := os.ReadFile(filepath.Join("testdata", name))
	require.NoError(t, err)
	return strings.Fields(string(data))[1:]
}

func writeFile(t testing.TB, content string) string {
	path := filepath.Join(t.TempDir(), "in.csv")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// An intercepted store passes each batch to a function of the test's.
type intercepted struct {
	quota.Store
	apply func(ctx context.Context, writes []quota.Write) []quota.Result
}

func (s intercepted) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	return s.apply(ctx, writes)
}

func failAll(writes []quota.Write, err error) []quota.Result {
	results := make([]quota.Result, len(writes))
	for i := range results {
		results[i].Err = err
	}
	return results
}
