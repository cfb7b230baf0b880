package ingest

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

func TestStreamCountsEachRowBeforeTheNextComes(t *testing.T) {
	for name, lines := range map[string][3]string{
		"CSV":  {header + "1,a,2026-03-01,5\n", "2,a,2026-03-01,5\r\n", "3,a,2026-03-01,5"},
		"JSON": {`{"user":"a","day":"2026-03-01","bytes":5}` + "\n", `{"user":"a","day":"2026-03-01","bytes":5}` + "\n", `{"user":`},
	} {
		store, progress := newStore(t), make(chan int64)
		j := newJob(t, store, nil, Options{OnProgress: func(_, done int64) { progress <- done }})
		r, w := io.Pipe()
		ctx, cancel := context.WithCancel(t.Context())
		ended := make(chan error)
		go func() { ended <- j.Stream(ctx, "stdin", r) }()

		for i, line := range lines[:2] {
			fmt.Fprint(w, line)
			assert.EqualValues(t, i+1, <-progress, name)
			assert.Equal(t, []string{fmt.Sprintf("a,2026-03-01,%d,%d", i+1, 5*(i+1))}, stored(t, store), name)
		}
		fmt.Fprint(w, lines[2])
		cancel()
		assert.ErrorIs(t, <-ended, context.Canceled, name)
		assert.Equal(t, []string{"a,2026-03-01,2,10"}, stored(t, store), "half a row must not count")
		require.NoError(t, w.Close())
	}
}

func TestStreamAtABadRow(t *testing.T) {
	const input = header + "1,a,2026-03-01,1\n2,,2026-03-01,2\n3,a,2026-03-01,4"
	store := newStore(t)

	err := newJob(t, store, nil, Options{}).Stream(t.Context(), "stdin", strings.NewReader(input))
	require.ErrorIs(t, err, ErrRejected)
	assert.ErrorContains(t, err, `stdin:3: column "user": it is empty`)
	assert.Equal(t, []string{"a,2026-03-01,1,1"}, stored(t, store))

	j := newJob(t, store, nil, Options{SkipBad: true})
	require.NoError(t, j.Stream(t.Context(), "stdin", strings.NewReader(input)))
	assert.Equal(t, []string{"a,2026-03-01,2,5"}, stored(t, store))
	assert.Len(t, j.rejects, 1)
}

func TestStreamEndsWhenTheStoreFailsThoughInputIsIdle(t *testing.T) {
	store := newStore(t)
	require.NoError(t, store.Close())
	r, w := io.Pipe()
	defer w.Close()
	idle := io.MultiReader(strings.NewReader(header+"1,a,2026-03-01,1\n"), r)
	assert.ErrorIs(t, newJob(t, store, nil, Options{}).Stream(t.Context(), "stdin", idle), quota.ErrClosed)
}

func TestMessages(t *testing.T) {
	const plain = `{"user":"a","day":"2026-03-01","bytes":5}`
	messages := []Message{
		{"q@0", []byte(plain)},
		{"q@1", []byte(plain)},
		{"q@2", nil},
		{"q@3", []byte("\x00avro")},
		{"q@4", []byte(maxwell("delete", row1, "null"))}, // before its upload
		{"q@5", []byte(maxwell("delete", row1, "null"))},
		{"q@6", []byte(debezium("d", keyOnlyPG, "null", postgres))},
	}
	store := newStore(t)
	j := newJob(t, store, nil, Options{})
	for range 2 {
		require.NoError(t, j.Messages(t.Context(), messages))
		assert.ElementsMatch(t, []string{"a,2026-03-01,2,10", "7,2026-03-02,-1,-100"}, stored(t, store))
	}
	require.Len(t, j.rejects, 4)
	assert.Equal(t, "\x00avro", j.rejects[0].Text)
	assert.Contains(t, j.rejects[1].String(), "q@6: the event lacks the row's before-image: run ALTER TABLE ... REPLICA IDENTITY FULL")

	require.NoError(t, j.Messages(t.Context(), []Message{{"q@7", []byte(maxwell("insert", row1, "null"))}}))
	assert.Contains(t, stored(t, store), "7,2026-03-02,0,0")
}
