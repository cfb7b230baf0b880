package ingest

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const spooledRows = 20_000

// spooledFile has changes of user a, and between their halves the given lines.
func spooledFile(t *testing.T, middle ...string) string {
	var lines []string
	for i := range spooledRows {
		if i == spooledRows/2 {
			lines = append(lines, middle...)
		}
		lines = append(lines, insertOf(i, "a", 2))
	}
	content := strings.Join(lines, "\n")
	require.Greater(t, len(content), spooledFrom)
	return writeFile(t, content)
}

func insertOf(row int, user string, size int64) string {
	return fmt.Sprintf(`{"database":"d","table":"t","type":"insert","ts":1772366400,"xid":%d,"data":{"id":%[1]d,"user":%q,"size":%d}}`, row, user, size)
}

func TestASpooledFileCountsAsOneThatIsReadAgain(t *testing.T) {
	overflowing := insertOf(-2, "b", 1)
	path := spooledFile(t, insertOf(-1, "b", math.MaxInt64), overflowing, `{"database":"d","table":"t","type":"bootstrap-start"}`)
	withFolder, without := newStore(t), newStore(t)
	spooled, readAgain := newJob(t, withFolder, nil, Options{}), newJob(t, without, nil, Options{})
	folder := t.TempDir()
	t.Setenv("TMPDIR", folder)
	require.ErrorIs(t, spooled.Files(t.Context(), path), ErrRejected)
	t.Setenv("TMPDIR", filepath.Join(folder, "missing"))
	require.ErrorIs(t, readAgain.Files(t.Context(), path), ErrRejected)

	assert.ElementsMatch(t, []string{"a,2026-03-01,20000,40000", "b,2026-03-01,1,9223372036854775807"}, stored(t, withFolder))
	assert.Equal(t, readAgain.Summary(), spooled.Summary())
	require.Len(t, spooled.rejects, 1)
	assert.Equal(t, readAgain.rejects, spooled.rejects)
	assert.Equal(t, overflowing, spooled.rejects[0].Text)
	left, err := os.ReadDir(folder)
	require.NoError(t, err)
	assert.Empty(t, left)

	repeat := newJob(t, withFolder, nil, Options{SkipBad: true})
	require.NoError(t, repeat.Files(t.Context(), path))
	assert.EqualValues(t, spooledRows+1, repeat.Summary().Duplicates)
}

func TestASpooledFileCountsAsItWasChecked(t *testing.T) {
	store, path := newStore(t), spooledFile(t)
	j := newJob(t, store, nil, Options{OnProgress: func(checked, _ int64) {
		if checked == spooledRows {
			assert.NoError(t, os.Truncate(path, 0))
		}
	}})
	require.NoError(t, j.Files(t.Context(), path))
	assert.Equal(t, []string{"a,2026-03-01,20000,40000"}, stored(t, store))
}

func TestAFileThatTheSpoolGivesUpOnIsReadAgain(t *testing.T) {
	for line, want := range map[string][]string{
		`not JSON`: {"a,2026-03-01,20000,40000"},
		`{"user":"b","day":"2026-03-01","bytes":1}`: {"a,2026-03-01,20000,40000", "b,2026-03-01,1,1"},
	} {
		store := newStore(t)
		j := newJob(t, store, nil, Options{SkipBad: true})
		require.NoError(t, j.Files(t.Context(), spooledFile(t, line), spooledFile(t)))
		assert.ElementsMatch(t, want, stored(t, store), line)
		assert.Len(t, j.rejects, 2-len(want), line)
		assert.EqualValues(t, spooledRows, j.Summary().Duplicates, line)
	}
}
