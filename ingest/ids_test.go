package ingest

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

// storeOfVersion1 holds the ids in a file, which the first release made.
func storeOfVersion1(t *testing.T, path string) quota.Store {
	lines, err := os.ReadFile(path)
	require.NoError(t, err)
	store := newStore(t)
	for line := range strings.Lines(string(lines)) {
		user, id, _ := strings.Cut(strings.TrimSpace(line), " ")
		require.NoError(t, store.PutIDs(t.Context(), []quota.SeenID{{User: user, ID: id}}))
	}
	return store
}

// Input that came before an upgrade must not count again after it.
func TestIDsOfVersion1(t *testing.T) {
	store := storeOfVersion1(t, "testdata/v1/ids.txt")
	j := newJob(t, store, nil, Options{Tables: []string{"media.files"}})
	rows := writeFile(t, "id,user,day,bytes,deleted_at\n,a,2026-03-01,1,\n7,a,2026-03-01,2,2026-03-02\n")
	require.NoError(t, j.Files(t.Context(), rows, "testdata/canal.jsonl", "testdata/debezium.jsonl", "testdata/maxwell.jsonl"))
	require.NoError(t, j.Messages(t.Context(), []Message{{Source: "uploads/3@1200", Value: []byte(`{"user":"m","day":"2026-03-01","bytes":1}`)}}))
	assert.Empty(t, stored(t, store))
	assert.GreaterOrEqual(t, j.Summary().Duplicates, int64(28))
}

// The first release rejected the footers in these files, knew no partitions, and
// took a delete and an insert for repeats. Only those two are left to count.
func TestInputThatVersion1ReadOtherwise(t *testing.T) {
	store := storeOfVersion1(t, "testdata/v1/reread.txt")
	j := newJob(t, store, nil, Options{Tables: []string{"files"}})
	require.NoError(t, j.Files(t.Context(), "testdata/v1/reread"))
	assert.Equal(t, []string{"7,2026-12-20,0,0"}, stored(t, store))
	assert.EqualValues(t, 2, j.Summary().Events)
}
