package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// countsIn checks that the store at url, which is empty, can be written and read.
func countsIn(c *cli, url string) {
	c.t.Helper()
	want := "user,day,files,bytes\n"
	for _, user := range []string{"a", "b", "c"} { // on three shards of a cluster
		c.ok("add", user, "--bytes", "5", "--id", "e", "--store", url)
		want += user + ",2026-03-01,1,5\n"
	}
	assert.Contains(c.t, c.ok("range", "a", "--store", url), "5 B")
	assert.Equal(c.t, want, c.ok("export", "--store", url))
}

func TestRedisURL(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	countsIn(c, "redis://"+server.Addr)
	assert.Equal(t, "5", server.Admin.HGet(t.Context(), "{a}_20260301", "RealTimeFileQuota").Val())
	assert.NotContains(t, server.Admin.Info(t.Context(), "commandstats").Val(), "cmdstat_eval")

	countsIn(c, "redis://"+server.Addr+"/1?scripts=true")
	assert.Contains(t, server.Admin.Info(t.Context(), "commandstats").Val(), "cmdstat_eval")

	countsIn(c, "redis://"+server.Addr+"?prefix=q:&date_layout=2006-01-02&ttl=45d")
	assert.InDelta(t, 45*24, server.Admin.TTL(t.Context(), "q:{a}_2026-03-01").Val().Hours(), 0.1)
}

func TestRedisURLWithAnACLUser(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	login := server.Restricted()
	countsIn(c, fmt.Sprintf("redis://%s:%s@%s", login.Username, login.Password, server.Addr))
	countsIn(c, fmt.Sprintf("redis://%s:@%s/1?password_file=%s", login.Username, server.Addr, c.file("password", login.Password+"\n")))

	got := c.exits(exitFailed, "add", "a", "--verbose", "--store", "redis://counter:mistyped@"+server.Addr)
	assert.Contains(t, got.stderr, "WRONGPASS")
	assert.NotContains(t, got.stderr, "mistyped")
}

func TestRedisOfANewerFormatIsRefused(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	server.Do("set", "quota:format-version", "2")
	for _, flag := range []string{"--store", "--mirror"} {
		assert.Contains(t, c.exits(exitFailed, "add", "a", flag, "redis://"+server.Addr).stderr, "upgrade quota")
	}
	assert.EqualValues(t, 1, server.Admin.DBSize(t.Context()).Val())
	assert.Equal(t, "user,day,files,bytes\n", c.ok("export"))
}

func TestALoginThatMayNotReadTheSettingsWritesUnlessThereAreTotals(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	server.Do("acl", "setuser", "narrow", "on", ">s3cret", "~{*", "+@all")
	wide, narrow := "--store=redis://"+server.Addr, "--store=redis://narrow:s3cret@"+server.Addr
	c.ok("add", "a", narrow)

	c.ok("settings", "--set", "--totals", wide)
	c.ok("add", "a", wide)
	assert.Contains(t, c.exits(exitFailed, "add", "a", narrow).stderr, "whether it keeps totals")
}

func TestAServerThatIsNotThereIsNamed(t *testing.T) {
	addr := fmt.Sprint("127.0.0.1:", servertest.FreePort(t))
	for _, url := range []string{"redis://:%s@" + addr, "redis-cluster://:%s@" + addr, "redis-sentinel://:%s@" + addr + "/main"} {
		got := newCLI(t).exits(exitFailed, "get", "a", "--store", fmt.Sprintf(url, "secret"))
		assert.Contains(t, got.stderr, "cannot reach "+fmt.Sprintf(url, "xxxxx"))
		assert.Contains(t, got.stderr, "refused")
		assert.NotContains(t, got.stderr, "secret")
	}
}

func TestClusterURL(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 0)
	c, url := newCLI(t), "redis-cluster://"+strings.Join(cluster.Addrs()[:2], ",")
	countsIn(c, url)
	for _, primary := range cluster.Primaries {
		assert.Positive(t, primary.Admin.DBSize(t.Context()).Val())
	}

	_, shard := cluster.Slot("a")
	require.NotZero(t, shard)
	cluster.Primaries[0].Kill()
	assert.Contains(t, c.ok("get", "a", "--store", url), "5 B", "another user's shard is dead")
	cluster.AwaitFailed(cluster.Primaries[0])
	assert.Contains(t, c.ok("get", "a", "--store", url), "5 B")
	assert.Contains(t, c.exits(exitFound, "doctor", "--store", url).stdout, "the primary does not answer")
	c.exits(exitFailed, "export", "--store", url+"?retry_for=10ms")
}

func TestSentinelURL(t *testing.T) {
	t.Parallel()
	sentinel, c := redistest.StartSentinel(t), newCLI(t)
	login := sentinel.Primary.Restricted()
	sentinel.Watcher.Do("acl", "setuser", "watcher", "on", ">other", "allchannels", "+@all")
	countsIn(c, fmt.Sprintf("redis-sentinel://%s:%s@%s/%s?sentinel_username=watcher&sentinel_password=other&wait_replicas=1&wait_timeout=4s",
		login.Username, login.Password, sentinel.Watcher.Addr, redistest.SentinelName))
	assert.Equal(t, "5", sentinel.Replica.Admin.HGet(t.Context(), "{a}_20260301", "RealTimeFileQuota").Val())
}

func TestTLSURLWithAPrivateCA(t *testing.T) {
	c := newCLI(t)
	certificate := redistest.NewCertificate(t)
	server, addr := redistest.StartTLS(t, certificate)
	url, cert, key := "rediss://"+addr, certificate.CertFile, certificate.KeyFile

	countsIn(c, url+"?tls_ca="+cert)
	assert.Contains(t, c.exits(exitFailed, "get", "a", "--store", url).stderr, "unknown authority")
	assert.Contains(t, c.exits(exitFailed, "get", "a", "--store", url+"?tls_server_name=other&tls_ca="+cert).stderr, "other")
	assert.Contains(t, c.exits(exitFailed, "get", "a", "--store", url+"?tls_ca="+key).stderr, "no PEM certificate")

	server.Do("config", "set", "tls-auth-clients", "yes")
	countsIn(c, url+"/1?tls_ca="+cert+"&tls_cert="+cert+"&tls_key="+key)
}

func TestAServerWhoseSnapshotFailedCanBeRead(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	c.env["QUOTA_STORE"] = "redis://" + server.Addr
	c.ok("add", "a", "--bytes", "5")
	server.FailSnapshot()
	assert.Contains(t, c.ok("get", "a"), "5 B")
	assert.Contains(t, c.ok("export"), "a,2026-03-01,1,5")
	assert.Contains(t, c.exits(exitFailed, "add", "a").stderr, "MISCONF")
	assert.Contains(t, c.exits(exitFound, "doctor").stdout, "MISCONF")
}

func TestNoCommandTakesAPartOfAClusterForTheWhole(t *testing.T) {
	t.Parallel()
	cluster, c := redistest.StartCluster(t, 3, 0), newCLI(t)
	whole := "redis-cluster://" + cluster.Addrs()[0]
	countsIn(c, whole)
	c.ok("add", "a")
	truth := c.file("truth.csv", "user,day,files,bytes\na,2026-03-01,1,5\n")
	refused := func(url, why string) {
		for _, args := range [][]string{
			{"export", "--store", url}, {"migrate", url, c.leveldb("copy")}, {"diff", url, c.leveldb("data")}, {"reap", "*", "--store", url},
			{"reconcile", truth, "--from", "2026-03-01", "--to", "2026-03-01", "--allow-open-day", "--store", url},
		} {
			assert.Contains(t, c.exits(exitFailed, args...).stderr, why, args)
		}
		assert.Contains(t, c.exits(exitFound, "doctor", "--store", url).stdout, why)
	}
	refused("redis://"+cluster.Addrs()[0], "redis-cluster://")
	redistest.BeginMove(0, cluster.Primaries[0], cluster.Primaries[1])
	refused(whole, "slots are moving")
}

func TestADatabaseOfAClusterWorksWhereTheServerHasIt(t *testing.T) {
	t.Parallel()
	var config []string
	if strings.Contains(redistest.Start(t).Admin.Info(t.Context(), "server").Val(), "valkey_version:9") {
		config = append(config, "cluster-databases 2")
	}
	c, node := newCLI(t), redistest.StartCluster(t, 1, 0, config...).Primaries[0]
	url := "redis-cluster://" + node.Addr + "/1"
	if config == nil {
		assert.Contains(t, c.exits(exitFailed, "add", "a", "--store", url).stderr, "SELECT is not allowed in cluster mode")
		return
	}
	countsIn(c, url)
	assert.Zero(t, node.Admin.DBSize(t.Context()).Val())
}
