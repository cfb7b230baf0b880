// Package share decides how a counter in one store is brought in step with the
// same counter in another, when other stores may have added to it too.
//
// Beside a counter, a store records each source's share: how much of the value came
// from that source. A repair moves the follower's counter and the leader's share of it
// together, by what the share lacks.
//
// For example, two LevelDBs A and B are mirrored to one Redis:
//
//	                                    A   B   Redis   its shares
//	both have been mirrored             3   5     8     A 3, B 5
//	A counts 4 while Redis is away      7   5     8     A 3, B 5
//	A's repair adds 7 - 3               7   5    12     A 7, B 5
//	a second repair adds 7 - 7          7   5    12     A 7, B 5
//
// On the way back Redis leads. It has 12, of which it received 7 from A, so 5 are due
// to A, which then has 12 with a share of 5 from Redis. If A leads again, it owes Redis
// 12 - 5, which is the 7 that its share has already. So:
//   - Sources add up, and a repair that is made again finds nothing to do.
//   - A counter falls only by what its source's own share has too much.
//   - What was copied back from a store is never given to it again.
//
// Counts that no share explains are left as they are. If they were there before
// the stores were linked they may be the leader's own, and only evidence or the
// operator's [Resolution] says whether to add to them. situations.go lists all that
// can differ from the example, with one rule for each.
package share

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/quota/quota/internal/driver"
)

// A Store keeps shares and records. It has the contract of a quota.ShareStore.
type Store interface {
	driver.RecordStore
	Shares(ctx context.Context, keys []driver.Key) ([]Counter, error)
	PutShares(ctx context.Context, shares []Share) error
	AddShares(ctx context.Context, changes []Change) []driver.Result
}

// A Counter is a value with its shares.
type Counter struct {
	driver.Key
	driver.Value
	Shares      []Share
	Corrections int64
}

// A Share is the part of a counter that came from one source.
type Share struct {
	driver.Key
	Source string
	driver.Usage
	// Unknown says that a change was cut short, and the counter may lack a part of it.
	Unknown     bool
	Corrections int64
}

// A Change moves a counter and a share.
type Change struct {
	driver.Key
	Source         string
	Counter, Share driver.Usage
	TTL            time.Duration
}

// pooled follows the name of a source whose counts were copied back while they
// included those of other sources. Such counts are given to no store, as each of
// those sources could give them again.
const pooled = "+"

// sum adds up the shares whose source is chosen.
func (c Counter) sum(choose func(source string) bool) (total Share) {
	for _, s := range c.Shares {
		if choose(s.Source) {
			total.Usage = total.Plus(s.Usage)
			total.Unknown = total.Unknown || s.Unknown
			total.Corrections = cmp.Or(total.Corrections, s.Corrections)
		}
	}
	return total
}

func named(name string) func(string) bool { return func(source string) bool { return source == name } }

func from(id string) func(string) bool {
	return func(source string) bool { return strings.TrimSuffix(source, pooled) == id }
}

// Removals returns the shares that, when put, remove all that c has of a source.
func (c Counter) Removals(id string) (empty []Share) {
	for _, s := range c.Shares {
		if from(id)(s.Source) {
			empty = append(empty, Share{Key: c.Key, Source: s.Source})
		}
	}
	return empty
}

// perField combines the files of a and b, and their bytes.
func perField(a, b driver.Usage, f func(a, b int64) int64) driver.Usage {
	return driver.Usage{Files: f(a.Files, b.Files), Bytes: f(a.Bytes, b.Bytes)}
}

func higher(a, b driver.Usage) driver.Usage {
	return perField(a, b, func(a, b int64) int64 { return max(a, b) })
}

func atMost(a, b driver.Usage) bool { return higher(a, b) == b }

// clamp returns as much of a as lies between zero and b.
func clamp(a, b driver.Usage) driver.Usage {
	return perField(a, b, func(a, b int64) int64 { return min(max(a, min(b, 0)), max(b, 0)) })
}
