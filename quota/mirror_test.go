package main

import (
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// ingestIfChild runs the command line that [site.spawn] has given this process. Its standard
// input has 101 uploads of ann, and never ends.
func ingestIfChild(t *testing.T) {
	line, isChild := childtest.Arg()
	if !isChild {
		return
	}
	c := newCLI(t)
	c.env[adminTokenVariable] = "admin"
	never, _ := io.Pipe()
	c.stdin = io.MultiReader(strings.NewReader(annsUploads(101)), never)
	got := c.run(strings.Split(line, "\n")...)
	fmt.Fprintln(os.Stderr, got.stderr)
	t.FailNow()
}

func annsUploads(n int) (lines string) {
	for i := range n {
		lines += fmt.Sprintf(`{"user":"ann","day":"2026-02-28","bytes":1,"id":"%d"}`+"\n", i)
	}
	return lines
}

// spawn runs an ingest in a process that the test can kill.
func (s *site) spawn(args ...string) *childtest.Child {
	address := "127.0.0.1:" + strconv.Itoa(servertest.FreePort(s.t))
	s.url = "http://" + address + "/"
	args = append([]string{"ingest", "--listen", address, "--store", s.env["QUOTA_STORE"], "--rejects", s.dir + "/rejects"}, args...)
	child := childtest.Start(s.t, strings.Join(args, "\n"))
	servertest.Await(s.t, "the ingest to listen", func() error {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return child
}

func TestTheMirrorOfAKilledConsumerCatchesUp(t *testing.T) {
	ingestIfChild(t)
	t.Parallel()
	s, proxy := newSite(t), redistest.StartProxy(redistest.Start(t))
	mirror := "redis://" + proxy.Addr + "?retry_for=0"
	consumer := s.spawn(s.topic, "--mirror", mirror)
	s.upload(11, 11)
	s.awaitSync()
	awaitNoDifference(s.cli, s.env["QUOTA_STORE"], mirror)
	proxy.SetDown(true)
	s.upload(90, 101)
	consumer.Wait()

	s.consume("--mirror", mirror)
	assert.Contains(t, s.status(), `"unsynced": true`)
	proxy.SetDown(false)
	s.awaitSync()
	assert.Equal(t, countersHeader+"ann,2026-02-28,101,101\n", s.ok("export", "--store", mirror))
}

func TestTheMirrorOfAKilledFileIngestCatchesUp(t *testing.T) {
	ingestIfChild(t)
	t.Parallel()
	s, proxy := newSite(t), redistest.StartProxy(redistest.Start(t))
	mirror := "redis://" + proxy.Addr + "?retry_for=0"
	s.ok("ingest", s.file("first.jsonl", annsUploads(11)), "--mirror", mirror)
	proxy.SetDown(true)
	killed := s.spawn("-", "--mirror", mirror)
	s.upload(0, 101)
	killed.Wait()

	all := s.file("all.jsonl", annsUploads(101))
	assert.Contains(t, s.exits(exitDone, "ingest", all, "--mirror", mirror).stderr, "has not caught up")
	proxy.SetDown(false)
	require.Contains(t, s.ok("export", "--store", mirror), ",11,11")
	assert.Contains(t, s.exits(exitDone, "ingest", all, "--mirror", mirror).stderr, "has caught up")
	assert.Contains(t, s.ok("export", "--store", mirror), ",101,101")
	s.ok("ingest", all, "--mirror", mirror, "--listen", "127.0.0.1:0")
	assert.Contains(t, s.ok("export", "--store", mirror), ",101,101")
}

func TestAModeThatWasSetLiveOutlastsAKill(t *testing.T) {
	ingestIfChild(t)
	t.Parallel()
	s, redis := newSite(t), redistest.Start(t)
	mirror := "--mirror=redis://" + redis.Addr
	s.ok("ingest", s.file("old.jsonl", annsUploads(3)))
	consumer := s.spawn("-", mirror, "--mode=both")
	s.upload(0, 101)
	s.awaitSync()
	s.enter("redis-only")
	consumer.Wait()

	s.consume(mirror, "--mode=both")
	assert.Contains(t, s.status(), `"mode": "redis-only"`)
	assert.NotContains(t, s.status(), "stale")
	assert.Contains(t, s.logged(), "going on in the mode that was set")
	s.upload(1, 102)
	s.stop()
	assert.Contains(t, s.exits(exitDone, "export").stderr, "was left in the mode redis-only")

	// Once the flag has caught up, it decides again.
	s.consume(mirror, "--mode=redis-only")
	s.stop()
	s.consume(mirror, "--mode=both-redis-first")
	assert.Contains(t, s.status(), `"mode": "both-redis-first"`)
	s.awaitSync()
	s.enter("redis-only")
	s.stop()

	redis.Kill()
	assert.Contains(t, s.exits(exitFailed, "ingest", s.topic, mirror).stderr, "--force-mode")
	s.consume(mirror, "--mode=leveldb-only", "--force-mode")
	assert.Regexp(t, `(?s)"mode": "leveldb-only".*"stale"`, s.status())
}

// Each LevelDB has its own counts up to redis-only, and a sync back gives each the whole of Redis.
func TestAFleetGoesBackFromRedisOnly(t *testing.T) {
	t.Parallel()
	mirror := "redis://" + redistest.Start(t).Addr
	fleet := []*site{newSite(t), newSite(t)}
	for i, s := range fleet {
		s.consume("--mirror", mirror)
		s.upload(i+1, i+1)
		s.awaitSync()
	}
	for _, s := range fleet {
		found := s.compare()
		assert.Equal(t, [2]int{1, 0}, [2]int{found.Different, found.Behind}, "Redis has the other's counts too")
	}
	for _, s := range fleet {
		s.enter("redis-only")
	}
	fleet[0].upload(10, 13)
	fleet[1].upload(20, 33)
	for i, s := range fleet {
		assert.Regexp(t, fmt.Sprintf(`2026-02-28 +%d +33 `, i+1), s.exits(exitFound, "diff", s.env["QUOTA_STORE"], mirror).stdout)
		s.enter("both-redis-first")
		s.awaitSync()
		s.ok("diff", s.env["QUOTA_STORE"], mirror)
	}
	for _, s := range fleet {
		s.enter("both")
	}
	fleet[0].upload(1, 34)
	fleet[1].upload(2, 35)
	fleet[0].await("ann,2026-02-28,36,36", func() string { return fleet[0].ok("export", "--store", mirror) })

	for _, s := range fleet {
		s.stop()
	}
	single := newCLI(t)
	single.ok("migrate", mirror, single.env["QUOTA_STORE"])
	assert.Equal(t, countersHeader+"ann,2026-02-28,36,36\n", single.ok("export"))
}

func TestARedisIsNotSyncedToAnotherUnasked(t *testing.T) {
	t.Parallel()
	c, mirror := newCLI(t), "redis://"+redistest.Start(t).Addr
	c.env["QUOTA_STORE"] = "redis://" + redistest.Start(t).Addr
	c.ok("add", "bob")
	assert.Contains(t, c.exits(exitDone, "ingest", c.file("in.jsonl", annsUploads(1)), "--mirror", mirror).stderr, "not synced by itself")
	assert.Equal(t, countersHeader+"ann,2026-02-28,1,1\n", c.ok("export", "--store", mirror))
}

func TestAConsumerGoesOnWhenTheLeadIsForcedFromADeadRedis(t *testing.T) {
	t.Parallel()
	s, redis := newSite(t), redistest.Start(t)
	s.consume("--mirror", "redis://"+redis.Addr+"?retry_for=1s")
	s.upload(3, 3)
	s.awaitSync()
	s.enter("both-redis-first")
	s.upload(4, 7)
	awaitNoDifference(s.cli, s.env["QUOTA_STORE"], "redis://"+redis.Addr)
	redis.Kill()
	s.await("quota_store_up 0", s.scrape)
	s.send(`{"user":"ann","day":"2026-02-28","bytes":1}`)
	s.enter("both&force=true")
	s.upload(1, 9)
	awaitText(t, s.url+"readyz", "200 ready")
}

func TestAConsumerLeavesItsLevelDBBehind(t *testing.T) {
	t.Parallel()
	s, redis := newSite(t), "redis://"+redistest.Start(t).Addr
	s.ok("settings", "--set", "--totals")
	s.consume("--mirror", redis)
	s.upload(3, 3)
	s.awaitSync()
	s.enter("redis-only")
	s.upload(4, 7)
	require.Regexp(t, "^200", s.admin("POST", "finish", ""))
	s.stop()

	s.env["QUOTA_STORE"] = redis
	s.consume()
	s.upload(1, 8)
	assert.Equal(t, "user,files,bytes\nann,8,8\n", s.ok("export", "--totals"))
	assert.NotContains(t, s.logged(), "another store")
}
