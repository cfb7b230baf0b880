// Package redisstore keeps counters, event ids, holds and shares in Redis.
//
// A counter is a hash of two integers. With scripts, a write is one atomic call.
// Without, it is two increments and mostly no more: an expiry guard follows unless
// the counter was lately seen with an expiry. These hold:
//   - An increment that may have run is never sent again.
//   - If Redis refuses one increment, the other is undone.
//   - An event id is claimed before its write and marked after it, so a crash can
//     leave a write unknown, and cannot double one.
//   - An id is marked as counted only on a server that has its increments.
//
// The files, from the top down:
//
//	count.go, settle.go   one Apply: queues, pages, waiting for other writers, results
//	record.go             what became of the ids, once the increments have run
//	ids.go                which of two forms an id is stored in
//	idkeys*.go            the form with a key for each id
//	idsets*.go            the form with many ids in a set, see idtree.go and idclaims.go
//	increment.go          the commands that change one counter
//
// Shares, corrections and progress have files of their own, and build on the last.
// Reservations are in holds.go and named.go, and visit.go lets one user's callers share commands.
package redisstore

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/concurrent/userlock"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/pastdays"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// The fields of a counter's hash.
const (
	FilesField = "RealTimeFileNum"
	BytesField = "RealTimeFileQuota"
)

// A Kind is what follows the user's hash tag in a key. docs/formats.md describes each.
type Kind string

// The kinds.
const (
	KindCounter   Kind = "_"
	KindTotal     Kind = ":total"
	KindEventID   Kind = ":e:"
	KindIDSet     Kind = ":i:"
	KindClaims    Kind = ":claims:"
	KindHolds     Kind = ":holds"
	KindLock      Kind = ":lock:"
	KindCorrected Kind = ":corrected:"
	KindShares    Kind = ":shares:"
	KindTouch     Kind = ":touch"
)

// These keys belong to no user.
const (
	RecordsKey = "quota:records"
	formatKey  = "quota:format-version"
)

// A Layout spells keys. All of one user's must share a cluster slot.
type Layout interface {
	// Named returns a user's key that ends in name, and Dated one that ends in a day.
	Named(user string, kind Kind, name string) string
	Dated(key driver.Key, kind Kind) string
	// Shared returns a key that belongs to no user.
	Shared(name string) string

	// ParseNamed and ParseDated accept only the very keys that Named and Dated return.
	ParseNamed(key string, kind Kind) (user, name string, ok bool)
	ParseDated(key string, kind Kind) (driver.Key, bool)
	// Glob matches all users' keys of a kind, and maybe others. Unless day is zero,
	// it need only match those that are dated so.
	Glob(kind Kind, day driver.Day) string
}

// Options configure a [Store].
type Options struct {
	Keys Layout
	// TTL is how long a counter lives from its creation.
	TTL     time.Duration
	Scripts bool
}

// A Store is a quota.Store with all its abilities, in the values
// of package driver. Each method means what its namesake there does.
type Store struct {
	pipe    *redispipe.Pipe
	expiry  *redisexpiry.Keeper
	keys    Layout
	ttl     time.Duration
	scripts bool

	forms    [formCount]idForm
	past     pastdays.Cache
	lines    userlock.Table[lines, *lines]
	progress progressState
	tokens   atomic.Int64 // tell our own claims and locks from anyone else's
}

// New returns a Store that owns the pipe of expiry.
func New(expiry *redisexpiry.Keeper, opts Options) *Store {
	s := &Store{pipe: expiry.Pipe, expiry: expiry, keys: opts.Keys, ttl: opts.TTL, scripts: opts.Scripts}
	s.forms = [...]idForm{inKey: idKeys{s}, inSet: &idSets{Store: s}}
	s.tokens.Store(1<<60 + rand.Int64N(1<<62))
	return s
}

// Close sends the writes that are queued and waits for the calls under way.
func (s *Store) Close() error {
	defer s.past.Close()
	return s.pipe.Close()
}

// CheckFormat returns an error if a later release has marked the data as its own.
func (s *Store) CheckFormat(ctx context.Context) error {
	const format = "1" // needs no mark; only a later one must leave its number
	get := redispipe.NewCommand(redispipe.Repeatable, "get", s.keys.Shared(formatKey))
	if err := s.pipe.Call(ctx, get); err != nil {
		return err
	}
	if version, marked := get.Reply().(string); marked && version != format {
		return fmt.Errorf("key %q gives the data format %.20q, and this version of quota reads format %s: upgrade quota", get.Key(), version, format)
	}
	return nil
}

func (s *Store) counterKey(key driver.Key) string { return s.keys.Dated(key, KindCounter) }

func (s *Store) totalKey(user string) string { return s.keys.Named(user, KindTotal, "") }

// fullLife returns the expiry of a new counter.
func (s *Store) fullLife(key driver.Key) redisexpiry.Expiry {
	if key.Day == driver.TotalDay {
		return totalExpiry(s.counterKey(key))
	}
	return s.expiry.Expiry(s.counterKey(key), s.ttl)
}

// totalExpiry has no spread, so that the time which a total has left tells when it was written.
func totalExpiry(key string) redisexpiry.Expiry {
	return redisexpiry.Expiry{Key: key, Millis: redisexpiry.Millis(driver.TotalTTL)}
}

func (s *Store) counterKeys(user string, from, to driver.Day) []string {
	names := make([]string, to-from+1)
	for i := range names {
		names[i] = s.counterKey(driver.Key{User: user, Day: from + driver.Day(i)})
	}
	return names
}

// forget follows every change to a counter, for the sake of the cache of past days.
func forget(key driver.Key) { pastdays.Forget(key.User, key.Day) }

func forgetAll[T any](changes []T, keyOf func(T) driver.Key) {
	for _, change := range changes {
		forget(keyOf(change))
	}
}

// command is [redispipe.NewCommand] for arguments that start with the name and key.
func command(traits redispipe.Trait, key string, args []any) *redispipe.Command {
	cmd := new(redispipe.Command)
	cmd.Load(traits, nil, key, args)
	return cmd
}
