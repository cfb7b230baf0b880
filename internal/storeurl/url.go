// Package storeurl reads the URLs that name stores, and opens those stores. Its
// errors and strings never show a password.
package storeurl

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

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

// A URL names a store and says how to reach it.
type URL struct {
	shown  string
	scheme string
	ttl    time.Duration

	dir     string
	leveldb leveldbstore.Options

	conn         redis.UniversalOptions
	redis        redisOptions
	passwordFile string
	tls          tlsOptions
}

// Parse reads a store's URL. It touches no file and no network.
func Parse(raw string) (*URL, error) {
	scheme, rest, found := strings.Cut(strings.TrimSpace(raw), ":")
	u := &URL{shown: Redact(raw), scheme: strings.ToLower(scheme)}
	place, query, _ := strings.Cut(rest, "?")
	var err error
	switch {
	case found && u.scheme == schemeLevelDB:
		if u.dir = strings.TrimPrefix(place, "//"); u.dir == "" {
			err = errors.New("leveldb: needs a folder, as in leveldb:quota-data")
		}
	case found && u.scheme == schemeMemory:
		if strings.Trim(place, "/") != "" {
			err = errors.New("memory: takes no name")
		}
	case found && slices.Contains([]string{schemeRedis, schemeTLS, schemeCluster, schemeSentinel}, u.scheme):
		if strings.Contains(query, "@") {
			return nil, errors.New("write a ? in a password as %3F, and an @ in a parameter as %40")
		}
		err = u.parseServer(place)
	default:
		err = errors.New("a store is leveldb:DIR, memory:, redis://HOST, rediss://HOST, redis-cluster://H1,H2 or redis-sentinel://H1,H2/NAME")
	}
	if err == nil {
		err = u.parseQuery(query)
	}
	if err != nil {
		return nil, err
	}
	return u, nil
}

// parseServer quotes no part of place in its errors: in a malformed URL, any
// part can be the password. [url.Parse] does, and cannot read a list of hosts.
func (u *URL) parseServer(place string) error {
	place, found := strings.CutPrefix(place, "//")
	if !found {
		return fmt.Errorf("write %s:// before the host", u.scheme)
	}
	if at := strings.LastIndex(place, "@"); at >= 0 {
		if err := u.parseLogin(place[:at]); err != nil {
			return err
		}
		place = place[at+1:]
	}
	hosts, path, _ := strings.Cut(place, "/")
	defaultPort := "6379"
	if u.scheme == schemeSentinel {
		defaultPort = "26379"
	}
	for host := range strings.SplitSeq(hosts, ",") {
		addr, ok := address(host, defaultPort)
		if !ok {
			return errors.New("a server is HOST or HOST:PORT, with a port from 1 to 65535 and an IPv6 address in brackets")
		}
		u.conn.Addrs = append(u.conn.Addrs, addr)
	}
	if len(u.conn.Addrs) > 1 && u.scheme != schemeCluster && u.scheme != schemeSentinel {
		return errors.New("several hosts need redis-cluster:// or redis-sentinel://")
	}
	u.tls.on = u.scheme == schemeTLS
	u.redis.RetryFor = failoverPatience
	return u.parsePath(strings.TrimSuffix(path, "/"))
}

// parseLogin takes a lone word for the password, as redis-cli does.
func (u *URL) parseLogin(login string) error {
	user, password, found := strings.Cut(login, ":")
	if !found {
		user, password = "", user
	}
	var userErr, passwordErr error
	u.conn.Username, userErr = url.PathUnescape(user)
	u.conn.Password, passwordErr = url.PathUnescape(password)
	if userErr != nil || passwordErr != nil {
		return errors.New("write a % in a user or password as %25")
	}
	return nil
}

var hostAndPort = regexp.MustCompile(`^(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+))(?::(\d+))?$`)

func address(host, port string) (string, bool) {
	m := hostAndPort.FindStringSubmatch(host)
	if m == nil {
		return "", false
	}
	if m[3] != "" {
		port = m[3]
	}
	n, err := strconv.ParseUint(port, 10, 16)
	return net.JoinHostPort(m[1]+m[2], port), err == nil && n > 0
}

func (u *URL) parsePath(path string) error {
	if u.scheme == schemeSentinel {
		var name string
		name, path, _ = strings.Cut(path, "/")
		if u.conn.MasterName, _ = url.PathUnescape(name); u.conn.MasterName == "" {
			return errors.New("name the primary that the sentinels watch, as in redis-sentinel://H1,H2/NAME")
		}
	}
	if path == "" {
		return nil
	}
	db, err := strconv.ParseUint(path, 10, 31)
	switch {
	case err != nil:
		return errors.New("the database after the host must be a number, as in /0")
	case db != 0 && u.scheme == schemeCluster:
		return errors.New("a cluster has only database 0")
	}
	u.conn.DB = int(db)
	return nil
}

// String returns the URL as it was written, with its passwords hidden.
func (u *URL) String() string { return u.shown }

// IsRedis reports whether the store is a Redis server or cluster.
func (u *URL) IsRedis() bool { return u.scheme != schemeLevelDB && u.scheme != schemeMemory }

// SameStore reports whether both URLs plainly name the same counters. It does
// not resolve host names.
func (u *URL) SameStore(v *URL) bool {
	if u.dir != "" && v.dir != "" {
		a, _ := filepath.Abs(u.dir) // fails only without a working directory
		b, _ := filepath.Abs(v.dir)
		return a == b
	}
	shared := slices.ContainsFunc(u.conn.Addrs, func(addr string) bool { return slices.Contains(v.conn.Addrs, addr) })
	return shared && u.conn.MasterName == v.conn.MasterName && u.conn.DB == v.conn.DB &&
		u.redis.Prefix == v.redis.Prefix && u.redis.DateLayout == v.redis.DateLayout
}

var (
	loginSecret = regexp.MustCompile(`(?s)(://(?:[^:@/?]*:)?).*@`)
	querySecret = regexp.MustCompile(`(?i)(password=)[^&]*`)
)

// Redact hides what may be a password in a URL of any scheme, even a malformed
// one.
func Redact(raw string) string {
	return querySecret.ReplaceAllString(loginSecret.ReplaceAllString(raw, "${1}xxxxx@"), "${1}xxxxx")
}
