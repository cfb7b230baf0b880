package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/redistest"
	"github.com/quota/quota/internal/servertest"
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

	server.Do("acl", "setuser", "narrow", "on", ">s3cret", "~{*", "+@all")
	c.ok("add", "a", "--store", "redis://narrow:s3cret@"+server.Addr+"/1")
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
	cert, key := selfSigned(c)
	port := servertest.FreePort(t)
	server := redistest.Start(t, fmt.Sprint("tls-port ", port),
		"tls-cert-file "+cert, "tls-key-file "+key, "tls-ca-cert-file "+cert, "tls-auth-clients no")
	url := fmt.Sprint("rediss://127.0.0.1:", port)

	countsIn(c, url+"?tls_ca="+cert)
	assert.Contains(t, c.exits(exitFailed, "get", "a", "--store", url).stderr, "unknown authority")
	assert.Contains(t, c.exits(exitFailed, "get", "a", "--store", url+"?tls_server_name=other&tls_ca="+cert).stderr, "other")
	assert.Contains(t, c.exits(exitFailed, "get", "a", "--store", url+"?tls_ca="+key).stderr, "no PEM certificate")

	server.Do("config", "set", "tls-auth-clients", "yes")
	countsIn(c, url+"/1?tls_ca="+cert+"&tls_cert="+cert+"&tls_key="+key)
}

// selfSigned writes one certificate that serves as authority, server and client.
func selfSigned(c *cli) (certFile, keyFile string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(c.t, err)
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "test"},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(c.t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(c.t, err)
	write := func(name, kind string, der []byte) string {
		return c.file(name, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return write("cert.pem", "CERTIFICATE", cert), write("key.pem", "PRIVATE KEY", private)
}
