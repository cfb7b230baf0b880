package main

import (
	"context"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/testing/redistest"
)

func TestExportIsSorted(t *testing.T) {
	c := newCLI(t)
	c.ok("add", "bob", "--at", "2026-02-27")
	c.ok("add", "alice", "--bytes", "7")
	c.ok("add", "alice", "--at", "2026-02-28")
	assert.Equal(t, "user,day,files,bytes\nalice,2026-02-28,1,0\nalice,2026-03-01,1,7\nbob,2026-02-27,1,0\n", c.ok("export"))
	assert.Equal(t, `{"user":"alice","day":"2026-02-28","files":1,"bytes":0,"complete":true}`+"\n",
		c.ok("export", "--from", "yesterday", "--to", "yesterday", "--json"))
}

func TestExportKeepsUsersTextAndCanBeIngested(t *testing.T) {
	c := newCLI(t)
	for _, user := range []string{"=1+1", "-2", "a,\"b\"\nc", " padded ", "007", "1.5E+17", "NULL", "'", "\x1b[2J\u009b\u202e\U000e0041", "用户"} {
		assert.NotContains(t, c.ok("add", "--files", "-1", "--bytes", "-9007199254740993", "--", user), "\x1b")
	}
	exported := c.ok("export")
	assert.Contains(t, exported, "\n'=1+1,")
	for name, content := range map[string]string{"counters.csv": exported, "counters.jsonl": c.ok("export", "--json")} {
		assert.False(t, strings.ContainsAny(content, "\x1b\u009b\u202e\U000e0041"), name)
		c.ok("ingest", c.file(name, content), "--store", c.leveldb(name+".db"))
		assert.Equal(t, exported, c.ok("export", "--store", c.leveldb(name+".db")), name)
	}
}

func TestADamagedCounterIsReportedAndTheRestIsRead(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	url := "redis://" + server.Addr
	c.ok("add", "good", "--store", url)
	server.Do("set", "{bad}_20260301", "text")

	exported := c.exits(exitFailed, "export", "--store", url)
	assert.Equal(t, "user,day,files,bytes\ngood,2026-03-01,1,0\n", exported.stdout)
	assert.Regexp(t, `(?s)user=bad.*left out 1 damaged counter`, exported.stderr)
	assert.Regexp(t, `(?s)Copied 1 counter.*Damaged in the source`, c.exits(exitFound, "migrate", url, c.leveldb("data")).stdout)
	assert.Regexp(t, `(?s)0 differences.*Damaged`, c.exits(exitFound, "diff", url, c.leveldb("data")).stdout)
}

type repeatingStore struct {
	quota.Store
	page []quota.Counter
}

func (s repeatingStore) Scan(_ context.Context, _, _ quota.Day, visit func([]quota.Counter) error) error {
	return visit(append(s.page, s.page...))
}

func TestACounterThatAScanRepeatsComesOnce(t *testing.T) {
	a := newApp(system{getenv: func(string) string { return "" }})
	defer a.close()
	day := quota.DayOf(newCLI(t).clock.Now())
	page := []quota.Counter{{Key: quota.Key{User: "b", Day: day}}, {Key: quota.Key{User: "a", Day: day}}}
	counters, err := a.sortedCounters(t.Context(), &storeurl.Backend{Store: repeatingStore{page: page}}, day, day)
	require.NoError(t, err)
	var users []string
	for counter, ok := counters.next(); ok; counter, ok = counters.next() {
		users = append(users, counter.User)
	}
	assert.Equal(t, []string{"a", "b"}, users)
}
