package main

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/sqltest"
	"github.com/quota/quota/leveldbstore"
)

func (c *cli) storedTotal(user string) quota.Usage {
	c.t.Helper()
	store, err := leveldbstore.Open(filepath.Join(c.dir, "data"), &leveldbstore.Options{Now: c.clock.Now})
	require.NoError(c.t, err)
	defer store.Close()
	values, err := store.Range(c.t.Context(), user, quota.TotalDay(), quota.TotalDay())
	require.NoError(c.t, err)
	return values[0]
}

func TestSeedingTotalsBesideAnIngestOfUploadsOnly(t *testing.T) {
	c := newCLI(t)
	inventory := c.file("inventory.csv", "user,files,bytes\nann,10,1000\nbob,2,200\n")
	c.ok("add", "cat", "--bytes", "0", "--files", "0")
	assert.Contains(t, c.exits(exitUsage, "reconcile", "--totals", inventory).stderr, "settings --set --totals")
	assert.Contains(t, c.exits(exitUsage, "reconcile", "--as-of", "now", inventory).stderr, "--totals")
	c.ok("settings", "--set", "--totals", "--uploads-only")
	assert.Contains(t, c.exits(exitUsage, "reconcile", "--totals", "--from", "yesterday", inventory).stderr, "no period")

	report, asOf := filepath.Join(c.dir, "report.jsonl"), "--as-of="+c.clock.Now().Format(time.RFC3339)
	assert.Contains(t, c.ok("reconcile", "--totals", inventory, asOf, "--apply", "--report", report), "Running totals as of 2026-03-01T12:00:00Z")
	c.clock.Advance(time.Hour)
	c.ok("ingest", c.file("changes.csv", "user,time,files,bytes\nann,2026-03-01,1,50\nann,2026-03-01,-4,-400\n"))
	assert.Equal(t, quota.Usage{Files: 7, Bytes: 650}, c.storedTotal("ann"))
	assert.Contains(t, c.ok("get", "ann"), "1 file, 50 B")

	assert.Contains(t, c.exits(exitFound, "reconcile", "--totals", inventory, asOf, "--apply").stdout, "a newer source")
	c.exits(exitFound, "reconcile", "--undo", report, "--apply")
	assert.Equal(t, quota.Usage{Files: 7, Bytes: 650}, c.storedTotal("ann"))
	assert.Zero(t, c.storedTotal("bob"))

	// The days are compared as the store counts them, without the deletes.
	c.clock.Advance(24 * time.Hour)
	assert.Contains(t, c.ok("reconcile", filepath.Join(c.dir, "changes.csv")), "No differences")
}

func TestTotalsFromATable(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, s *sqltest.Server) {
		s.Exec("CREATE TABLE files (owner varchar(9), size int, deleted_at timestamp NULL)",
			"INSERT INTO files VALUES ('ann', 1, NULL), ('ann', 20, NULL), ('ann', 300, '2026-01-01 00:00:00')")
		c := newCLI(t)
		c.ok("settings", "--set", "--totals", "--uploads-only")
		c.ok("add", "ann", "--bytes", "5")
		c.ok("reconcile", "--totals", s.URL, "--table", "files", "--apply")
		assert.Equal(t, quota.Usage{Files: 2, Bytes: 21}, c.storedTotal("ann"))
		assert.Contains(t, c.exits(exitUsage, "reconcile", "--totals", s.URL, "--query", "SELECT owner, size FROM files WHERE deleted_at < {from}").stderr, "every day")
	})
}
