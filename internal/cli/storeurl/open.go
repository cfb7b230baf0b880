package storeurl

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/holder"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/memstore"
)

// Options say how to open a store. The zero value works.
type Options struct {
	// MustExist refuses to create a LevelDB folder, and settles for reading one.
	MustExist bool
	// JoinReaders, with MustExist, also settles for reading a folder that another process
	// has open only for reading. That one could not make a socket there.
	JoinReaders bool
	// Now is the clock of the stores that run in this process.
	Now    func() time.Time
	Logger *slog.Logger
	// Observer hears of the pipelines that are sent to Redis.
	Observer quota.Observer
}

// A Backend is an open store, with the parts that only some stores have.
type Backend struct {
	URL   *URL
	Store quota.Store

	LevelDB    *leveldbstore.Store   // nil unless the store is a LevelDB that this process has open
	Held       *holder.Store         // nil unless it is a LevelDB that another process holds
	Redis      redis.UniversalClient // nil unless the store is Redis
	RedisStore *quota.RedisStore     // likewise

	// Unwritable is why LevelDB could be opened only for reading, or nil.
	Unwritable error
}

// Open opens the store. It does not wait for a server: see [Backend.Ping].
func (u *URL) Open(opts Options) (b *Backend, err error) {
	b = &Backend{URL: u}
	switch u.scheme {
	case schemeLevelDB:
		o := u.leveldb
		o.TTL, o.MustExist, o.Now, o.Logger = u.ttl, opts.MustExist, opts.Now, opts.Logger
		err = b.openLevelDB(&o, opts.JoinReaders)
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

// openLevelDB settles for reading a folder that must exist, on a disk that is
// full or read-only.
func (b *Backend) openLevelDB(opts *leveldbstore.Options, joinReaders bool) (err error) {
	b.LevelDB, err = leveldbstore.Open(b.URL.dir, opts)
	_, fromDisk := errors.AsType[*fs.PathError](err)
	mayJoin := joinReaders && errors.Is(err, leveldbstore.ErrLocked)
	if (fromDisk || mayJoin) && opts.MustExist {
		switch store, stillFails := leveldbstore.OpenReadOnly(b.URL.dir, opts); {
		case stillFails == nil:
			b.LevelDB, b.Unwritable, err = store, err, nil
		case errors.Is(stillFails, leveldbstore.ErrLocked):
			err = stillFails
		}
	}
	b.Store = b.LevelDB
	return err
}

func (b *Backend) openRedis(opts Options) (err error) {
	if b.Redis, err = b.URL.redisClient(); err != nil {
		return err
	}
	o := b.URL.redis
	o.TTL = b.URL.ttl
	o.Logger = opts.Logger
	o.Observer = opts.Observer
	if b.RedisStore, err = quota.NewRedisStore(b.Redis, &o); err != nil {
		return errors.Join(err, b.Redis.Close())
	}
	b.Store = b.RedisStore
	return nil
}

func (u *URL) redisClient() (_ redis.UniversalClient, err error) {
	conn := u.conn
	conn.ContextTimeoutEnabled = true
	conn.Protocol = 2      // spares a look for push messages before each reply
	conn.DialerRetries = 1 // the store has retries of its own
	if conn.TLSConfig, err = u.servers.TLS(); err != nil {
		return nil, err
	}
	if conn.Password, err = u.servers.Password(); err != nil {
		return nil, err
	}
	if u.servers.passwordFile != "" { // it may be rotated while a consumer runs
		conn.CredentialsProviderContext = func(context.Context) (string, string, error) {
			password, err := u.servers.Password()
			return conn.Username, password, err
		}
	}
	switch u.scheme {
	case schemeCluster:
		cluster := conn.Cluster()
		cluster.NewClient = func(node *redis.Options) *redis.Client {
			node.DB = conn.DB // Valkey 9 has several in a cluster too
			return redis.NewClient(node)
		}
		return redis.NewClusterClient(cluster), nil
	case schemeSentinel:
		return redis.NewFailoverClient(conn.Failover()), nil
	}
	return redis.NewClient(conn.Simple()), nil
}

// Ping fails quickly for a wrong address or login, where a call of the store
// would wait for a failover to end. It passes a server that is only partly well.
func (b *Backend) Ping(ctx context.Context) (err error) {
	const patience = 5 * time.Second
	switch rdb := b.Redis.(type) {
	case nil:
	case *redis.ClusterClient:
		ctx, cancel := context.WithTimeout(ctx, 3*patience) // the first nodes that it asks may hang
		defer cancel()
		// Any live node can say; a PING might go to a dead one.
		if _, err = rdb.MasterForKey(ctx, ""); errors.Is(err, redis.ErrClusterTopologyUnhealthy) {
			return nil
		}
	default:
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		if err = rdb.Ping(ctx).Err(); redis.HasErrorPrefix(err, "MISCONF") || redis.IsPermissionError(err) {
			return nil
		}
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
