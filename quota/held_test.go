package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
)

const countersHeader = "user,day,files,bytes\n"

// A runningConsumer is quota ingest in a process of its own, on a topic of its own.
type runningConsumer struct {
	*childtest.Child
	*cli
	producer *kgo.Client
	args     []string
}

// runIfChild runs the command line that [runningConsumer.start] has given this process.
func runIfChild(t *testing.T) {
	if line, isChild := childtest.Arg(); isChild {
		t.Fatal(newCLI(t).run(strings.Split(line, "\n")...))
	}
}

func startConsumer(c *cli, flags ...string) *runningConsumer {
	cluster, err := kfake.NewCluster(kfake.NumBrokers(1), kfake.SeedTopics(1, "uploads"))
	require.NoError(c.t, err)
	c.t.Cleanup(cluster.Close)
	r := &runningConsumer{cli: c}
	r.producer, err = kgo.NewClient(kgo.SeedBrokers(cluster.ListenAddrs()...))
	require.NoError(c.t, err)
	c.t.Cleanup(r.producer.Close)
	source := "kafka://" + cluster.ListenAddrs()[0] + "/uploads?since=2020-01-01"
	r.args = append([]string{"ingest", source, "--store", c.env["QUOTA_STORE"], "--rejects", c.dir + "/rejects"}, flags...)
	r.Child = childtest.Start(c.t, strings.Join(r.args, "\n"))
	servertest.Await(c.t, "the consumer to listen", func() error {
		if sockets, _ := filepath.Glob(c.dir + "/*/quota.sock"); len(sockets) == 0 {
			return errors.New("there is no socket")
		}
		return nil
	})
	return r
}

// upload sends one file of 1000 bytes, and waits until export has the row want.
func (r *runningConsumer) upload(user, at, want string) {
	message := fmt.Sprintf(`{"user":%q,"time":%q,"bytes":1000}`, user, at)
	require.NoError(r.t, r.producer.ProduceSync(r.t.Context(), &kgo.Record{Topic: "uploads", Value: []byte(message)}).FirstErr())
	servertest.Await(r.t, want, func() error {
		if got := r.ok("export"); !strings.Contains(got, want) {
			return errors.New(got)
		}
		return nil
	})
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestCommandsWorkOnTheLevelDBOfARunningConsumer(t *testing.T) {
	runIfChild(t)
	c := newCLI(t)
	folder := c.leveldb(strings.Repeat("long", 30))
	c.env["QUOTA_STORE"] = folder + "?ttl=90d"
	consumer := startConsumer(c, "--tz", "Asia/Shanghai")
	c.env["QUOTA_STORE"] = folder
	consumer.upload("alice", "2026-02-28T17:00:00Z", "alice,2026-03-01,1,1000")
	consumer.upload("bob", "2026-02-28T01:00:00Z", "bob,2026-02-28,1,1000")

	limits := c.file("limits.yaml", "default: 1 file/month")
	assert.Equal(t, outcome{exitDone, "alice on 2026-03-01: 1 file, 1000 B\n", ""}, c.run("get", "alice"))
	assert.Contains(t, c.ok("range", "bob", "--from", "-10d"), "1000 B")
	assert.Contains(t, c.ok("top"), "alice")
	assert.Equal(t, "", c.exits(exitDone, "limits", "alice", "--limits", limits).stderr, "the holder's TTL is long enough")
	assert.Contains(t, c.ok("limits", "alice", "--limits", limits), "no room left")
	assert.Contains(t, c.ok("settings"), "Asia/Shanghai")
	assert.Contains(t, c.exits(exitFailed, "get", "alice", "--tz", "UTC").stderr, "those of Asia/Shanghai")
	assert.Contains(t, c.exits(exitFound, "diff", folder, "memory:").stdout, "found 2 differences")
	assert.Contains(t, fetch(t, c.serving()+"?user=alice", nil), "1000 B")
	assert.Contains(t, c.exits(exitFailed, "add", "alice").stderr, "cannot work through another")

	counted, report := c.ok("export"), c.dir+"/report"
	truth := countersHeader + "bob,2026-02-28,1,900\ncarol,2026-02-28,1,50\n"
	c.exits(exitFound, "reconcile", c.file("truth.csv", truth))
	assert.Contains(t, c.exits(exitFailed, "reconcile", c.dir+"/truth.csv", "--apply", "--mirror", "memory:").stderr, "Leave out --mirror")
	c.ok("reconcile", c.dir+"/truth.csv", "--apply", "--report", report)
	assert.Equal(t, truth, c.ok("export", "--to", "yesterday"))
	c.ok("reconcile", "--undo", report, "--apply")
	assert.Equal(t, counted+"carol,2026-02-28,0,0\n", c.ok("export"))
	consumer.upload("alice", "2026-03-01T01:00:00Z", "alice,2026-03-01,2,2000")

	c.stdin = io.MultiReader(readerFunc(func([]byte) (int, error) {
		consumer.Wait()
		return 0, io.EOF
	}), strings.NewReader(truth))
	assert.Regexp(t, "held.*stopped", c.exits(exitFailed, "reconcile", "-", "--apply").stderr)

	// The scan runs beside the reader, and can fail before the consumer has quite gone.
	consumer.Wait()
	c.ok("reconcile", c.dir+"/truth.csv", "--apply") // beside the socket that is left
	assert.Equal(t, truth, c.ok("export", "--to", "yesterday"))
}

func TestCommandsWorkOnTheMirrorOfARunningConsumer(t *testing.T) {
	runIfChild(t)
	c := newCLI(t)
	redis, folder := "redis://"+redistest.Start(t).Addr, c.leveldb("mirror")
	c.env["QUOTA_STORE"] = redis
	startConsumer(c, "--mirror", folder).upload("bob", "2026-02-28T01:00:00Z", "bob,2026-02-28,1,1000")

	got := c.exits(exitDone, "get", "bob", "--day", "2026-02-28", "--store", folder)
	assert.Contains(t, got.stdout, "1000 B")
	assert.Contains(t, got.stderr, "answers from its other store")
	truth := countersHeader + "bob,2026-02-28,1,900\n"
	c.ok("reconcile", c.file("truth.csv", truth), "--apply", "--store", folder)
	assert.Equal(t, truth, c.ok("export"))
	awaitNoDifference(c, redis, folder)

	truth = countersHeader + "bob,2026-02-28,1,800\n"
	c.ok("reconcile", c.file("truth.csv", truth), "--apply", "--mirror", folder)
	assert.Equal(t, truth, c.ok("export"))
	c.ok("diff", redis, folder)
}

func awaitNoDifference(c *cli, first, second string) {
	servertest.Await(c.t, "the stores to agree", func() error {
		if got := c.run("diff", first, second); got.status != exitDone {
			return errors.New(got.stdout + got.stderr)
		}
		return nil
	})
}

func TestACorrectionGoesThroughTheHoldersSwitch(t *testing.T) {
	c := newCLI(t)
	folder, redis := c.env["QUOTA_STORE"], "redis://"+redistest.Start(t).Addr
	c.env[apiTokenVariable] = "writer"
	c.env[adminTokenVariable] = "admin"
	rows := []string{"a,2026-02-28,2,1000\n", "b,2026-02-28,2,1000\n", "c,2026-02-28,2,1000\n", "d,2026-02-28,2,1000\n"}
	truth := func() string { return countersHeader + strings.Join(rows, "") }
	reconcile := func(flags ...string) {
		c.ok(append([]string{"reconcile", c.file("truth.csv", truth()), "--apply"}, flags...)...)
	}
	c.ok("ingest", c.file("counted.csv", truth()))
	url := c.serving("--api", "--mirror", redis, "--mode", "leveldb-only")
	enter := func(mode string) {
		require.Regexp(t, "^200", fetch(t, url+"quota/mode", as("admin", "POST", "mode="+mode)))
		awaitAnswer(t, url+"metrics", "quota_mirror_unsynced 0")
	}

	for i, mode := range []string{"leveldb-only", "both", "both-redis-first", "redis-only"} {
		enter(mode)
		before, report := truth(), c.dir+"/"+mode
		rows[i] = strings.Replace(rows[i], "1000", "900", 1)
		reconcile("--report", report)
		require.Equal(t, truth(), c.ok("export"), mode)
		c.ok("reconcile", "--undo", report, "--apply")
		require.Equal(t, before, c.ok("export"), mode)
		reconcile()
		if strings.HasPrefix(mode, "both") {
			awaitNoDifference(c, folder, redis)
		} else {
			c.exits(exitFound, "diff", folder, redis)
		}
	}
	enter("both-redis-first")
	awaitNoDifference(c, folder, redis)

	// The folder had its own correction of b, so the holder does not mirror another.
	before := truth()
	rows[1] = "b,2026-02-28,2,950\n"
	reconcile("--mirror", redis, "--report", c.dir+"/pair")
	enter("both")
	assert.Equal(t, truth(), c.ok("export"))
	assert.Equal(t, truth(), c.ok("export", "--store", redis))
	c.ok("reconcile", "--undo", c.dir+"/pair", "--apply", "--mirror", redis)
	assert.Equal(t, before, c.ok("export"))
	assert.Equal(t, before, c.ok("export", "--store", redis))
}

func TestAHolderThatCannotWriteSharesTheFolder(t *testing.T) {
	c := newCLI(t)
	c.ok("add", "alice")
	held, err := leveldbstore.OpenReadOnly(c.dir+"/data", nil)
	require.NoError(t, err)
	defer held.Close()
	assert.Contains(t, c.ok("get", "alice"), "1 file")
}

func TestAHolderThatDoesNotListenIsNamed(t *testing.T) {
	c := newCLI(t)
	held, err := leveldbstore.Open(c.dir+"/data", nil)
	require.NoError(t, err)
	defer held.Close()
	require.NoError(t, os.WriteFile(c.dir+"/data/quota.sock", nil, 0o600))
	assert.Regexp(t, `(?s)a running process holds.*does not answer other commands`, c.exits(exitFailed, "get", "alice").stderr)
}
