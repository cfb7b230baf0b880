package storeurl

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/memstore"
)

// Options say how to open a store. The zero value works.
type Options struct {
	// MustExist refuses to create a LevelDB folder.
	MustExist bool
	// Now is the clock of the stores that run in this process.
	Now    func() time.Time
	Logger *slog.Logger
}

// A Backend is an open store, with the parts that only some stores have.
type Backend struct {
	URL   *URL
	Store quota.Store

	LevelDB    *leveldbstore.Store   // nil unless the store is LevelDB
	Redis      redis.UniversalClient // nil unless the store is Redis
	RedisStore *quota.RedisStore     // likewise
}

// Open opens the store. It does not wait for a server: see [Backend.Ping].
func (u *URL) Open(opts Options) (b *Backend, err error) {
	b = &Backend{URL: u}
	switch u.scheme {
	case schemeLevelDB:
		o := u.leveldb
		o.TTL, o.MustExist, o.Now, o.Logger = u.ttl, opts.MustExist, opts.Now, opts.Logger
		b.LevelDB, err = leveldbstore.Open(u.dir, &o)
		b.Store = b.LevelDB
	case schemeMemory:
		b.Store, err = memstore.New(&memstore.Options{TTL: u.ttl, Now: opts.Now})
	default:
		err = b.openRedis(opts)
	}
	if err != nil {
		return nil, err
	}
	return b, nil
}

func (b *Backend) openRedis(opts Options) (err error) {
	if b.Redis, err = b.URL.redisClient(); err != nil {
		return err
	}
	o := b.URL.redis
	o.TTL, o.Logger = b.URL.ttl, opts.Logger
	if b.RedisStore, err = quota.NewRedisStore(b.Redis, &o); err != nil {
		return errors.Join(err, b.Redis.Close())
	}
	b.Store = b.RedisStore
	return nil
}

func (u *URL) redisClient() (_ redis.UniversalClient, err error) {
	conn := u.conn
	conn.ContextTimeoutEnabled = true
	conn.DialerRetries = 1 // the store has retries of its own
	if conn.TLSConfig, err = u.servers.TLS(); err != nil {
		return nil, err
	}
	if conn.Password, err = u.servers.Password(); err != nil {
		return nil, err
	}
	switch u.scheme {
	case schemeCluster:
		return redis.NewClusterClient(conn.Cluster()), nil
	case schemeSentinel:
		return redis.NewFailoverClient(conn.Failover()), nil
	}
	return redis.NewClient(conn.Simple()), nil
}

// Ping fails quickly for a wrong address or login, where a call of the store
// would wait for a failover to end.
func (b *Backend) Ping(ctx context.Context) error {
	if b.Redis == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	var err error
	if cluster, ok := b.Redis.(*redis.ClusterClient); ok {
		_, err = cluster.MasterForKey(ctx, "") // any live node can say; a PING might go to a dead one
	} else {
		err = b.Redis.Ping(ctx).Err()
	}
	if err != nil {
		return fmt.Errorf("cannot reach %s: %w", b.URL, err)
	}
	return nil
}

// CheckFormat refuses a Redis that holds a newer format, as Open does a LevelDB.
// It passes one that cannot say, so that a dead shard or a narrow ACL does not
// stop the work on other keys.
func (b *Backend) CheckFormat(ctx context.Context) error {
	if b.RedisStore == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if err := b.RedisStore.CheckFormat(ctx); err != nil && !errors.Is(err, quota.ErrUnavailable) {
		return fmt.Errorf("%s: %w", b.URL, err)
	}
	return nil
}

// Close closes the store and its connections.
func (b *Backend) Close() error {
	err := b.Store.Close()
	if b.Redis != nil {
		err = errors.Join(err, b.Redis.Close())
	}
	return err
}
