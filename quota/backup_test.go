package main

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
)

func TestAConsumerFillsUpARestoredFolder(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	folder, backup := s.dir+"/data", s.dir+"/backup"
	s.consume()
	s.upload(3, 3)
	s.stop()
	require.NoError(t, os.CopyFS(backup, os.DirFS(folder)))
	s.consume()
	s.upload(4, 7)
	s.stop()

	require.NoError(t, os.RemoveAll(folder))
	require.NoError(t, os.Rename(backup, folder))
	s.consume()
	s.upload(1, 8)
}

func TestTheExportsInTheDocsOfBackups(t *testing.T) {
	page, c := readText(t, "../docs/backup.md"), newCLI(t)
	t.Chdir(c.dir)
	c.ok("settings", "--set", "--totals", "--store", c.leveldb("data")+"?ttl=45d")
	c.ok("ingest", c.file("uploads.csv", "user,time,bytes\nalice,2026-02-20T10:00:00Z,5000\nalice,2026-02-21T10:00:00Z,2000\nbob,2026-02-28T10:00:00Z,700\n"))
	shown := regexp.MustCompile("(?m)^\\$ quota (.*)\n([^`]*)").FindAllStringSubmatch(page, -1)
	require.Len(t, shown, 2)
	for _, step := range shown {
		assert.Equal(t, step[2], c.ok(strings.Fields(step[1])...))
	}

	c.file("days.csv", c.ok("export"))
	require.NoError(t, os.Chtimes(c.file("totals.csv", c.ok("export", "--totals")), c.clock.Now(), c.clock.Now()))
	restoring := regexp.MustCompile(`(?m)^quota (.*leveldb:restored.*)`).FindAllStringSubmatch(page, -1)
	require.Len(t, restoring, 3)
	for _, step := range restoring {
		c.ok(strings.Fields(strings.ReplaceAll(step[1], "'", ""))...)
	}
	assert.Equal(t, "Compared 5 counters, and found 0 differences.\n", c.ok("diff", c.leveldb("data"), "leveldb:restored"))
}

func TestASecondGroupFillsAnEmptyRedis(t *testing.T) {
	t.Parallel()
	s, redis := newSite(t), "redis://"+redistest.Start(t).Addr
	s.consume()
	s.upload(5, 5)
	s.topic += "?group=quota-redis"
	s.consume("--store", redis)
	s.upload(1, 6)
	awaitNoDifference(s.cli, s.env["QUOTA_STORE"], redis)
}
