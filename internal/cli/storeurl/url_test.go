package storeurl

import (
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
)

func parse(t *testing.T, raw string) *URL {
	t.Helper()
	u, err := Parse(raw)
	require.NoError(t, err, raw)
	return u
}

func TestServers(t *testing.T) {
	for raw, want := range map[string]redis.UniversalOptions{
		"redis://cache":               {Addrs: []string{"cache:6379"}},
		"REDIS://app:pw@[::1]:7000/3": {Addrs: []string{"[::1]:7000"}, Username: "app", DB: 3},
		"redis-cluster://a:1,b,c:3/":  {Addrs: []string{"a:1", "b:6379", "c:3"}},
		"redis://a?dial_timeout=1s&read_timeout=2s&write_timeout=3s": {
			Addrs: []string{"a:6379"}, DialTimeout: time.Second, ReadTimeout: 2 * time.Second, WriteTimeout: 3 * time.Second,
		},
		"redis-sentinel://a,b:1/main/2?sentinel_username=s&sentinel_password=p%26+": {
			Addrs: []string{"a:26379", "b:1"}, MasterName: "main", DB: 2, SentinelUsername: "s", SentinelPassword: "p&+",
		},
	} {
		assert.Equal(t, want, parse(t, raw).conn, raw)
	}
}

func TestPasswords(t *testing.T) {
	for login, want := range map[string]string{
		":secret": "secret", "secret": "secret", "app:se%3Fcret": "se?cret", "app:s/e#c:r@et": "s/e#c:r@et", "s/ecret": "s/ecret",
	} {
		u := parse(t, "redis://"+login+"@cache/1")
		password, err := u.servers.Password()
		require.NoError(t, err)
		assert.Equal(t, want, password)
		assert.Regexp(t, `^redis://((app)?:)?xxxxx@cache/1$`, u.String())
	}
}

func TestStoreOptions(t *testing.T) {
	u := parse(t, "redis://a?scripts=true&prefix=q:&date_layout=2006-01-02&ttl=45d&ttl_spread=1h&wait_replicas=2&wait_timeout=50ms&retry_for=0")
	assert.Equal(t, 45*24*time.Hour, u.ttl)
	assert.Equal(t, quota.RedisOptions{
		Scripts: true, Prefix: "q:", DateLayout: time.DateOnly, TTLSpread: time.Hour,
		WaitReplicas: 2, WaitTimeout: 50 * time.Millisecond, RetryFor: -1,
	}, u.redis)
	assert.Equal(t, quota.RedisOptions{RetryFor: 30 * time.Second}, parse(t, "redis://a").redis)

	u = parse(t, "leveldb:///var/lib/50% full?sync=1&salvage=true&sweep_every=10m")
	assert.Equal(t, "/var/lib/50% full", u.dir)
	assert.Equal(t, leveldbstore.Options{Sync: true, Salvage: true, SweepEvery: 10 * time.Minute}, u.leveldb)
}

func TestErrorsNameTheFaultAndHideThePassword(t *testing.T) {
	for raw, want := range map[string]string{
		"quota-data":                                      "a store is leveldb:DIR",
		"app:secret@cache":                                "a store is leveldb:DIR",
		"leveldb:":                                        "needs a folder",
		"leveldb:d?scripts=true":                          `unknown parameter "scripts"`,
		"memory:name":                                     "takes no name",
		"redis:app:secret@cache":                          "redis://",
		"redis://":                                        "HOST:PORT",
		"redis://app:secret":                              "HOST:PORT",
		"redis://:secret@cache:70000":                     "HOST:PORT",
		"redis://:secret@a,b":                             "redis-cluster://",
		"redis://:secret%zz@cache":                        "%25",
		"redis://app:12?secret@cache":                     "%3F",
		"redis://:secret@cache/secret":                    "must be a number",
		"redis://cache?password=secret":                   `unknown parameter "password"`,
		"redis://cache?scripts=secret":                    "true or false",
		"redis://cache?ttl=30":                            "such as 500ms",
		"redis://cache?ttl=999999d":                       "such as 500ms",
		"redis://cache?ttl=1h&ttl=2h":                     "twice",
		"redis://cache?wait_replicas=-1":                  "0 or more",
		"redis://cache?tls_ca=ca.pem":                     "tls=true",
		"rediss://cache?tls_cert=c.pem":                   "go together",
		"rediss://cache?tls=false":                        "unknown parameter",
		"redis://:secret@cache?password_file=f":           "not both",
		"redis-sentinel://:secret@a":                      "name the primary",
		"redis-sentinel://a/m?sentinel_password=a&secret": "%26",
	} {
		_, err := Parse(raw)
		require.ErrorContains(t, err, want, raw)
		assert.NotContains(t, err.Error(), "secret", raw)
	}
}

func TestRedact(t *testing.T) {
	for raw, want := range map[string]string{
		"leveldb:data":                       "leveldb:data",
		"leveldb:///home/a@b/data":           "leveldb:///home/a@b/data",
		"alice@example.com":                  "alice@example.com",
		"kafka://app:secret@a,b/topic":       "kafka://app:xxxxx@a,b/topic",
		"redis://app:se?c\nret@cache":        "redis://app:xxxxx@cache",
		"redis:app:secret@cache":             "redis:app:xxxxx@cache",
		"x://a/m?sentinel_password=secret&b": "x://a/m?sentinel_password=xxxxx&b",
		"x://a/m?password=sec@ret&b":         "x://a/m?password=xxxxx&b",
	} {
		assert.Equal(t, want, Redact(raw))
	}
}

func TestSameStore(t *testing.T) {
	for pair, want := range map[string]bool{
		"leveldb:d leveldb:./d/?sync=true":           true,
		"leveldb:d leveldb:e":                        false,
		"memory: memory:":                            false,
		"redis://a redis://:p@a:6379/0?scripts=true": true,
		"redis://localhost redis://127.0.0.1":        true,
		"redis://a redis://a/1":                      false,
		"redis://a redis://a?prefix=p":               false,
		"redis-cluster://a,b redis-cluster://c,b":    true,
	} {
		first, second, _ := strings.Cut(pair, " ")
		assert.Equal(t, want, parse(t, first).SameStore(parse(t, second)), pair)
	}
}
