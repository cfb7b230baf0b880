package ingest

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

// Stores remember the ids that are made for input. If one changed, input that
// came before an upgrade would count again after it.
func TestIDsOfVersion1(t *testing.T) {
	store := newStore(t)
	j := newJob(t, store, nil, Options{Tables: []string{"media.files"}})
	rows := writeFile(t, "id,user,day,bytes,deleted_at\n,a,2026-03-01,1,\n7,a,2026-03-01,2,2026-03-02\n")
	require.NoError(t, j.Files(t.Context(), rows, "testdata/canal.jsonl", "testdata/debezium.jsonl", "testdata/maxwell.jsonl"))
	require.NoError(t, j.Messages(t.Context(), []Message{{Source: "uploads/3@1200", Value: []byte(`{"user":"m","day":"2026-03-01","bytes":1}`)}}))

	var ids []string
	require.NoError(t, store.ScanIDs(t.Context(), func(page []quota.SeenID) error {
		for _, seen := range page {
			ids = append(ids, fmt.Sprintln(seen.User, seen.ID))
		}
		return nil
	}))
	slices.Sort(ids)
	want, err := os.ReadFile("testdata/v1/ids.txt")
	require.NoError(t, err)
	assert.Equal(t, string(want), strings.Join(ids, ""))
}
