package reconcile_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/reconcile"
)

func journaled(t *testing.T) *reconcile.Options {
	opts := apply()
	opts.Journal = filepath.Join(t.TempDir(), "changes.jsonl")
	return opts
}

func undo(t *testing.T, store quota.Store, opts *reconcile.Options, journal string) reconcile.StoreReport {
	t.Helper()
	report, err := reconcile.Undo(t.Context(), store, opts, journal)
	require.NoError(t, err)
	return report.Stores[0]
}

func contents(t *testing.T, path string) string {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(data)
}

func TestAChangeIsRecordedBeforeItIsMade(t *testing.T) {
	const (
		header = `{"reconcile":1,"from":"2026-03-01","to":"2026-03-01","stores":1,"began":"2026-03-02T12:00:00Z"}` + "\n"
		change = `"store":0,"user":"a\nb","day":"2026-03-01","kind":"wrong","old":{"files":1,"bytes":2},"new":{"files":3,"bytes":4}}` + "\n"
	)
	opts, early := journaled(t), ""
	store := beforeCorrect(memory(t, totals{"a\nb": use(1, 2)}), func() { early = contents(t, opts.Journal) })
	run(t, store, opts, totals{"a\nb": use(3, 4)}.source())
	assert.Equal(t, header+`{"state":"planned",`+change, early)
	assert.Equal(t, early+`{"state":"made",`+change, contents(t, opts.Journal))
}

func TestUndoPutsBackTheOldValuesOnce(t *testing.T) {
	store, opts := memory(t, totals{"wrong": use(1, 1), "extra": use(2, 2)}), journaled(t)
	truth := many(600, use(1, 1))
	truth["wrong"] = use(5, 5)
	run(t, store, opts, truth.source())
	corrected := stored(t, store)

	assert.EqualValues(t, 602, undo(t, store, nil, opts.Journal).Left)
	require.Equal(t, corrected, stored(t, store), "a dry run")

	redo := journaled(t)
	assert.EqualValues(t, 602, undo(t, store, redo, opts.Journal).Corrected)
	assert.Zero(t, undo(t, store, &reconcile.Options{Apply: true, Force: true}, opts.Journal).Corrected)
	want := many(600, quota.Usage{})
	want["wrong"], want["extra"] = use(1, 1), use(2, 2)
	assert.Equal(t, want, stored(t, store))

	undo(t, store, apply(), redo.Journal)
	assert.Equal(t, corrected, stored(t, store), "an undo can be undone")
}

func TestUndoKeepsLaterWrites(t *testing.T) {
	store, opts := memory(t, totals{"u": use(1, 10)}), journaled(t)
	run(t, store, opts, totals{"u": use(5, 50)}.source())
	add(t, store, totals{"u": use(1, 7)})

	assert.EqualValues(t, 1, undo(t, store, apply(), opts.Journal).Busy)
	assert.Equal(t, totals{"u": use(6, 57)}, stored(t, store))
	undo(t, store, &reconcile.Options{Apply: true, Force: true}, opts.Journal)
	assert.Equal(t, totals{"u": use(2, 17)}, stored(t, store))
}

func TestUndoKeepsAnUploadBetweenTwoRuns(t *testing.T) {
	store, opts := memory(t, totals{"u": use(1, 10), "undone": use(1, 10)}), journaled(t)
	run(t, store, opts, totals{"u": use(5, 50), "undone": use(5, 50)}.source())
	add(t, store, totals{"u": use(1, 7), "undone": use(-3, -33)})
	run(t, store, opts, totals{"u": use(9, 90), "undone": use(9, 90)}.source())

	assert.EqualValues(t, 1, undo(t, store, apply(), opts.Journal).Busy, "a fall may be a delete, or an undo and an upload")
	assert.Equal(t, totals{"u": use(2, 17), "undone": use(9, 90)}, stored(t, store))
}

func TestUndoLeavesWhatTheRunDidNotChange(t *testing.T) {
	store, truth := memory(t, totals{"u": use(1, 10)}), totals{"u": use(5, 50)}
	dry, overtaken := journaled(t), journaled(t)
	dry.Apply = false
	run(t, store, dry, truth.source())
	run(t, beforeCorrect(store, func() { run(t, store, apply(), truth.source()) }), overtaken, truth.source())

	for _, journal := range []string{dry.Journal, overtaken.Journal} {
		assert.Contains(t, contents(t, journal), `"user":"u"`)
		undo(t, store, apply(), journal)
		assert.Equal(t, truth, stored(t, store))
	}
}

func TestUndoAfterARunThatDiedAndItsRerun(t *testing.T) {
	held, truth := totals{"made": use(1, 1), "not made": use(2, 2)}, totals{"made": use(5, 5), "not made": use(6, 6)}
	for _, rerun := range []bool{false, true} {
		store, opts := memory(t, held), journaled(t)
		cut := hooked{Store: store, correct: func(batch []quota.Correction) []error {
			store.Correct(t.Context(), batch[:1])
			return []error{quota.ErrOutcomeUnknown, quota.ErrOutcomeUnknown}
		}}
		_, err := reconcile.Run(t.Context(), cut, opts, truth.source())
		require.ErrorIs(t, err, quota.ErrOutcomeUnknown)
		require.NoError(t, os.WriteFile(opts.Journal, []byte(contents(t, opts.Journal)+`{"state":"pla`), 0o600))
		if rerun {
			run(t, store, opts, truth.source())
			require.Equal(t, truth, stored(t, store))
		}
		assert.Zero(t, undo(t, store, apply(), opts.Journal).Left)
		assert.Equal(t, held, stored(t, store))
	}
}

func TestAJournalNeverSpoilsAnotherFile(t *testing.T) {
	store, otherDay := memory(t, nil), journaled(t)
	otherDay.To, otherDay.Force = march1.AddDays(-1), true
	run(t, store, otherDay, records())
	table := filepath.Join(folder(t, map[string]string{"t": "user,day,files,bytes\n"}), "t")

	for path, want := range map[string]string{otherDay.Journal: "the report of 2026-02-28", table: "no report"} {
		opts, before := apply(), contents(t, path)
		opts.Journal = path
		_, err := reconcile.Run(t.Context(), store, opts, many(1, use(1, 1)).source())
		require.ErrorContains(t, err, want)
		assert.Equal(t, before, contents(t, path))
		assert.Empty(t, stored(t, store))
	}
}

func TestUndoRefusesABadJournalWhole(t *testing.T) {
	store, opts, truth := memory(t, nil), journaled(t), many(3, use(1, 1))
	run(t, store, opts, truth.source())
	good := contents(t, opts.Journal)
	for want, bad := range map[string]string{
		"line 3 is damaged":   strings.Replace(good, `"user1"`, `user1`, 1),
		"line 2 is no change": strings.Replace(good, `"store":0`, `"store":1`, 1),
		"version 2":           strings.Replace(good, `"reconcile":1`, `"reconcile":2`, 1),
		"of 2 stores":         strings.Replace(good, `"stores":1`, `"stores":2`, 1),
		"no report":           "",
	} {
		require.NoError(t, os.WriteFile(opts.Journal, []byte(bad), 0o600))
		_, err := reconcile.Undo(t.Context(), store, apply(), opts.Journal)
		require.ErrorContains(t, err, want)
		assert.Equal(t, truth, stored(t, store))
	}
	_, err := reconcile.Undo(t.Context(), store, opts, opts.Journal)
	require.ErrorIs(t, err, quota.ErrInvalid)
}
