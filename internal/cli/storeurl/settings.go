package storeurl

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/keyscan"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/settings"
)

// Settings returns the TTL and date layout that the URL gives, if it does.
func (u *URL) Settings() settings.Settings {
	return settings.Settings{TTL: u.ttl, DateLayout: u.redis.DateLayout}
}

// Or returns u with the TTL and date layout of s, where it gives none itself.
func (u *URL) Or(s settings.Settings) *URL {
	v := *u
	if v.ttl = cmp.Or(u.ttl, s.TTL); u.IsRedis() {
		v.redis.DateLayout = cmp.Or(u.redis.DateLayout, s.DateLayout)
	}
	return &v
}

// Records returns the store as one that keeps records, as all of ours do.
func (b *Backend) Records() quota.ShareStore {
	store, _ := quota.As[quota.ShareStore](b.Store)
	return store
}

// Settings returns the TTL and date layout that are in use.
func (b *Backend) Settings() settings.Settings {
	s := settings.Settings{TTL: b.Store.TTL()}
	if b.RedisStore != nil {
		s.DateLayout = cmp.Or(b.URL.redis.DateLayout, settings.DefaultDateLayout)
	}
	return s
}

// IsEmpty reports whether the store surely has no counter, in any date layout.
func (b *Backend) IsEmpty(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	found := errors.New("it has one")
	if b.Redis == nil {
		stop := func([]quota.Counter) error { return found }
		return b.Store.Scan(ctx, quota.Day{}, quota.Day{}, stop) == nil && b.Store.Scan(ctx, quota.TotalDay(), quota.TotalDay(), stop) == nil
	}
	pipe := redispipe.New(goredis.Wrap(b.Redis), redispipe.Options{Logger: slog.New(slog.DiscardHandler)})
	defer pipe.Close()
	return pipe.Scan(ctx, keyscan.Literal(b.URL.redis.Prefix)+"{*}_*", func(keys []string) error {
		if len(keys) > 0 {
			return found
		}
		return nil
	}) == nil
}

// ShowsTotals reports whether a brief look finds a running total. A store that keeps them
// has one for every user, so the first page of a scan is enough.
func (b *Backend) ShowsTotals(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	found := errors.New("it has one")
	return errors.Is(b.Store.Scan(ctx, quota.TotalDay(), quota.TotalDay(), func([]quota.Counter) error { return found }), found)
}
