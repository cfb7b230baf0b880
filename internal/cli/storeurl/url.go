// Package storeurl reads the URLs that name stores, and opens those stores. Its
// errors and strings never show a password.
package storeurl

import (
	"errors"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
)

const (
	schemeLevelDB  = "leveldb"
	schemeMemory   = "memory"
	schemeRedis    = "redis"
	schemeTLS      = "rediss"
	schemeCluster  = "redis-cluster"
	schemeSentinel = "redis-sentinel"

	// failoverPatience is about twice the longest failover that we know of.
	failoverPatience = 30 * time.Second
)

var errScheme = errors.New("a store is leveldb:DIR, memory:, redis://HOST, rediss://HOST, redis-cluster://H1,H2 or redis-sentinel://H1,H2/NAME")

// A URL names a store and says how to reach it.
type URL struct {
	shown  string
	scheme string
	ttl    time.Duration

	dir     string
	leveldb leveldbstore.Options

	servers *Servers
	conn    redis.UniversalOptions
	redis   quota.RedisOptions
}

// Parse reads a store's URL. It touches no file and no network.
func Parse(raw string) (*URL, error) {
	scheme, rest, found := strings.Cut(strings.TrimSpace(raw), ":")
	u := &URL{shown: Redact(raw), scheme: strings.ToLower(scheme)}
	place, query, _ := strings.Cut(rest, "?")
	var err error
	switch {
	case !found:
		err = errScheme
	case u.scheme == schemeLevelDB:
		if u.dir = strings.TrimPrefix(place, "//"); u.dir == "" {
			return nil, errors.New("leveldb: needs a folder, as in leveldb:quota-data")
		}
		err = parseQuery(query, u.leveldbParameters())
	case u.scheme == schemeMemory:
		if strings.Trim(place, "/") != "" {
			return nil, errors.New("memory: takes no name")
		}
		err = parseQuery(query, map[string]setter{"ttl": duration(&u.ttl)})
	case slices.Contains([]string{schemeRedis, schemeTLS, schemeCluster, schemeSentinel}, u.scheme):
		err = u.parseRedis(raw)
	default:
		err = errScheme
	}
	if err != nil {
		return nil, err
	}
	return u, nil
}

func (u *URL) parseRedis(raw string) (err error) {
	defaultPort := "6379"
	if u.scheme == schemeSentinel {
		defaultPort = "26379"
	}
	u.redis.RetryFor = failoverPatience
	if u.servers, err = parseServers(raw, defaultPort, u.redisParameters()); err != nil {
		return err
	}
	if len(u.servers.Addrs) > 1 && u.scheme != schemeCluster && u.scheme != schemeSentinel {
		return errors.New("several hosts need redis-cluster:// or redis-sentinel://")
	}
	u.conn.Addrs, u.conn.Username = u.servers.Addrs, u.servers.Username
	return u.parsePath(u.servers.Path)
}

func (u *URL) parsePath(path string) error {
	if u.scheme == schemeSentinel {
		if u.conn.MasterName, path, _ = strings.Cut(path, "/"); u.conn.MasterName == "" {
			return errors.New("name the primary that the sentinels watch, as in redis-sentinel://H1,H2/NAME")
		}
	}
	if path == "" {
		return nil
	}
	db, err := strconv.ParseUint(path, 10, 31)
	if err != nil {
		return errors.New("the database after the host must be a number, as in /0")
	}
	u.conn.DB = int(db)
	return nil
}

// String returns the URL as it was written, with its passwords hidden.
func (u *URL) String() string { return u.shown }

// IsRedis reports whether the store is a Redis server or cluster.
func (u *URL) IsRedis() bool { return u.scheme != schemeLevelDB && u.scheme != schemeMemory }

// Scripts reports whether the store writes with Lua scripts.
func (u *URL) Scripts() bool { return u.redis.Scripts }

// WaitReplicas returns how many replicas the store's writes wait for.
func (u *URL) WaitReplicas() int { return u.redis.WaitReplicas }

// SameStore reports whether both URLs plainly name the same counters. It does
// not resolve host names.
func (u *URL) SameStore(v *URL) bool {
	if u.dir != "" && v.dir != "" {
		a, _ := filepath.Abs(u.dir) // fails only without a working directory
		b, _ := filepath.Abs(v.dir)
		return a == b
	}
	numeric := strings.NewReplacer("localhost:", "127.0.0.1:").Replace
	shared := slices.ContainsFunc(u.conn.Addrs, func(a string) bool {
		return slices.ContainsFunc(v.conn.Addrs, func(b string) bool { return numeric(a) == numeric(b) })
	})
	return shared && u.conn.MasterName == v.conn.MasterName && u.conn.DB == v.conn.DB &&
		u.redis.Prefix == v.redis.Prefix && u.redis.DateLayout == v.redis.DateLayout
}

var (
	loginSecret = regexp.MustCompile(`(?s)(://(?:[^:@/?]*:)?|^[\w-]+:[^:@/?]*:).*@`)
	querySecret = regexp.MustCompile(`(?i)(password=)[^&]*`)
)

// Redact hides what may be a password in a URL of any scheme, even a malformed
// one.
func Redact(raw string) string {
	if strings.HasPrefix(raw, schemeLevelDB+":") {
		return raw
	}
	return loginSecret.ReplaceAllString(querySecret.ReplaceAllString(raw, "${1}xxxxx"), "${1}xxxxx@")
}
