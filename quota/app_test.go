package main

import (
	"context"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/leveldbstore"
)

func TestWrongUsageExitsWithTwoAndCreatesNothing(t *testing.T) {
	c := newCLI(t)
	for line, want := range map[string]string{
		"gte alice":                                      "Did you mean",
		"get":                                            "get needs USER",
		"get alice bob":                                  `unexpected argument "bob"`,
		"get alice --day 03/01/2026":                     "2026-03-01",
		"get alice --tz Mars/Olympus":                    "Asia/Shanghai",
		"get alice --tz Local":                           "Asia/Shanghai",
		"get alice --mirror memory:":                     "unknown flag",
		"get alice --store=":                             "--store is empty",
		"get alice --store data":                         "leveldb:DIR",
		"add alice --bytes lots":                         "--bytes",
		"add alice --bytes -5":                           "needs --files",
		"add alice --files 1.5":                          "--files",
		"add alice --at soon":                            "--at",
		"add alice --id=":                                "--id is empty",
		"add alice --mirror nowhere":                     "--mirror",
		"add " + strings.Repeat("u", 257):                "256",
		"range alice --from 2026-03-02 --to 2026-03-01":  "is after",
		"export --from today --to yesterday":             "is after",
		"migrate leveldb:d leveldb:./d":                  "same store",
		"migrate memory: memory: --rate -1":              "negative",
		"diff memory: memory: --store memory:":           "does not apply",
		"get alice --store redis://127.0.0.1:1?prefix={": "has a brace",
	} {
		got := c.exits(exitUsage, strings.Fields(line)...)
		assert.Contains(t, got.stderr, want, line)
		assert.Empty(t, got.stdout, line)
	}
	created, err := os.ReadDir(c.dir)
	require.NoError(t, err)
	assert.Empty(t, created)
}

func TestHelpAndVersion(t *testing.T) {
	c := newCLI(t)
	c.env["QUOTA_STORE"] = "redis://:secret@cache"
	assert.Contains(t, c.ok(), "Available Commands")
	assert.NotContains(t, c.ok("add", "--help"), "secret")
	assert.Regexp(t, `^quota version \S+\n$`, c.ok("--version"))
}

func TestCompletionOffersWordsAndFilesOnlyWhereTheyFit(t *testing.T) {
	const files, noFiles = ":0\n", ":4\n"
	c := newCLI(t)
	for line, want := range map[string]string{
		"get ":                    noFiles,
		"get alice --day ":        "today\nyesterday\n" + noFiles,
		"add alice --bytes ":      noFiles,
		"ingest ":                 files,
		"ingest --rejects ":       files,
		"reconcile --format ":     "csv\ntsv\njsonl\nparquet\n" + noFiles,
		"reconcile --undo ":       files,
		"reconcile --report ":     files,
		"reconcile --query-file ": files,
		"reconcile --temp-dir ":   files,
	} {
		assert.Equal(t, want, c.ok(strings.Split("__complete "+line, " ")...), line)
	}
}

func TestAURLInTheWrongPlaceKeepsItsPassword(t *testing.T) {
	const url = `redis://app:se"cret@cache`
	for _, args := range [][]string{{url}, {"export", url}, {"export", "--tz=" + url}, {"export", "-store=" + url}, {"help", url}} {
		got := newCLI(t).run(args...)
		assert.NotContains(t, got.stdout+got.stderr, "cret", args)
	}
}

func TestTheStoreComesFromFlagThenEnvironmentThenDefault(t *testing.T) {
	c := newCLI(t)
	t.Chdir(c.dir)
	c.ok("add", "flag", "--store", c.leveldb("other"))
	c.ok("add", "environment")
	delete(c.env, "QUOTA_STORE")
	c.ok("add", "default")
	for folder, user := range map[string]string{"other": "flag", "data": "environment", "quota-data": "default"} {
		assert.Equal(t, "user,day,files,bytes\n"+user+",2026-03-01,1,0\n", c.ok("export", "--store", c.leveldb(folder)))
	}
}

func TestAMissingFolderIsNotZeros(t *testing.T) {
	c := newCLI(t)
	missing := c.leveldb("data")
	for _, args := range [][]string{{"get", "u"}, {"range", "u"}, {"export"}, {"diff", "memory:", missing}, {"migrate", missing, c.leveldb("to")}} {
		got := c.exits(exitFailed, args...)
		assert.Contains(t, got.stderr, "no database there")
		assert.Empty(t, got.stdout)
	}
	assert.NoDirExists(t, c.dir+"/data")
	assert.NoDirExists(t, c.dir+"/to")
}

func TestALockedFolderSaysWhatToDo(t *testing.T) {
	c := newCLI(t)
	held, err := leveldbstore.Open(c.dir+"/data", nil)
	require.NoError(t, err)
	defer held.Close()
	assert.Regexp(t, `(?s)a running process holds.*Stop that process first`, c.exits(exitFailed, "migrate", c.leveldb("data"), "memory:").stderr)
}

func TestOutputThatCannotBeWritten(t *testing.T) {
	c := newCLI(t)
	c.ok("add", "alice")
	failing := func(err error) io.Writer { return writerFunc(func([]byte) (int, error) { return 0, err }) }

	c.stdout = failing(syscall.EPIPE)
	assert.Equal(t, outcome{status: exitDone}, c.run("export"))
	assert.Equal(t, outcome{status: exitDone}, c.run("range", "alice"))
	assert.Equal(t, outcome{status: exitDone}, c.run("add", "alice", "--json"), "a failure would invite a second try")
	assert.Equal(t, outcome{status: exitFound}, c.run("diff", c.leveldb("data"), "memory:"))

	c.stdout = failing(syscall.ENOSPC)
	for _, args := range [][]string{{"export"}, {"get", "alice"}, {"diff", c.leveldb("data"), "memory:"}} {
		assert.Contains(t, c.exits(exitFailed, args...).stderr, "no space")
	}
}

func TestAnInterruptFailsAndCountsNothing(t *testing.T) {
	c := newCLI(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	assert.Equal(t, outcome{exitFailed, "", "quota: interrupted\n"}, c.runContext(ctx, "add", "alice"))
	assert.Equal(t, "user,day,files,bytes\n", c.ok("export"))
}

func TestColourAndProgressNeedATerminal(t *testing.T) {
	c := newCLI(t)
	c.ok("add", "alice", "--bytes", "1")
	assert.NotContains(t, c.ok("range", "alice"), "\x1b")
	assert.Empty(t, c.exits(exitDone, "export").stderr)

	c.terminal = true
	assert.Contains(t, c.ok("range", "alice"), "\x1b[32m█")
	assert.Regexp(t, "^\r\x1b\\[KRead 1 counter[^\n]*\r\x1b\\[K$", c.exits(exitDone, "export").stderr)
	c.env["NO_COLOR"] = "1"
	assert.NotContains(t, c.ok("range", "alice"), "\x1b")
}

func TestASuggestedCommandIsQuotedForAShell(t *testing.T) {
	a := newApp(system{})
	a.storeURL = "redis://:secret@cache?prefix=p"
	assert.Equal(t, `quota get --store 'redis://:xxxxx@cache?prefix=p' alice 'a b' 'it'\''s' $'\x1b\''`,
		a.suggest("get", "alice", "a b", "it's", "\x1b'"))
}
