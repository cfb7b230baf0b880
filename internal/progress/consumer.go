package progress

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quota/quota"
)

// A Consumer is the processes that count one topic by the same rules. If several groups
// have done that, as before and after a migration, the furthest stands for them all.
type Consumer struct {
	Topic
	// Group is the one that wrote last.
	Group string
	Rules Rules
	Seen  Seen
	// Positions are in order of partition. There are fewer than Partitions if some have
	// never been read.
	Positions  []Position
	Partitions int
	Written    time.Time
	Retired    bool
}

// Consumers returns them in order of their names.
func (r *Record) Consumers() (consumers []Consumer) {
	for _, p := range r.Positions {
		i := slices.IndexFunc(consumers, func(c Consumer) bool { return c.Topic == p.Topic && c.Rules.Equal(p.Rules) })
		if i < 0 {
			i = len(consumers)
			consumers = append(consumers, Consumer{Topic: p.Topic, Rules: p.Rules})
		}
		consumers[i].add(p)
	}
	for i := range consumers {
		consumers[i].sumUp()
	}
	slices.SortFunc(consumers, func(a, b Consumer) int {
		return cmp.Or(cmp.Compare(a.String(), b.String()), a.Written.Compare(b.Written))
	})
	return consumers
}

func (c *Consumer) add(p Position) {
	at, found := slices.BinarySearchFunc(c.Positions, p, func(a, b Position) int { return cmp.Compare(a.Partition, b.Partition) })
	if !found {
		c.Positions = slices.Insert(c.Positions, at, p)
	} else if p.isPast(c.Positions[at]) {
		c.Positions[at] = p
	}
}

func (c *Consumer) sumUp() {
	c.Retired = true
	for _, p := range c.Positions {
		c.Seen = c.Seen.With(p.Seen)
		c.Partitions = max(c.Partitions, p.Partitions)
		c.Retired = c.Retired && p.Retired
		if !p.Written.Before(c.Written) {
			c.Group, c.Written = p.Group, p.Written
		}
	}
}

// Consumers returns those of a store, and its epoch. A store that keeps no positions has
// none. One that will not show them returns [errors.ErrUnsupported].
func Consumers(ctx context.Context, store quota.Store) ([]Consumer, int64, error) {
	r, err := Read(ctx, store)
	if errors.Is(err, errNoAbility) {
		return nil, 0, nil
	}
	if err != nil {
		return nil, 0, err
	}
	return r.Consumers(), r.Epoch, nil
}

// String returns the name by which the operator knows the consumer.
func (c Consumer) String() string { return c.Name + "/" + c.Group }

// Tables returns the names or patterns of those whose changes count.
func (c Consumer) Tables() []string {
	if len(c.Rules.Tables) > 0 {
		return c.Rules.Tables
	}
	for _, p := range c.Positions {
		if p.Table != "" {
			return []string{p.Table}
		}
	}
	return nil
}

// Proven returns the source time before which the messages themselves show that every
// change has counted. It is zero if there is none.
func (c Consumer) Proven() time.Time {
	return c.earliest(func(p Position) time.Time { return p.Through })
}

// CountedUpTo is Proven, but that without heartbeats it takes a partition that is quiet
// to have nothing on its way. A connector that has stopped defeats that.
func (c Consumer) CountedUpTo() time.Time {
	return c.earliest(func(p Position) time.Time {
		if c.Seen.Heartbeats || p.Quiet.IsZero() {
			return p.Through
		}
		return Later(p.Through, p.Quiet.Add(-QuietFor))
	})
}

func (c Consumer) earliest(timeOf func(Position) time.Time) time.Time {
	if len(c.Positions) < c.Partitions {
		return time.Time{}
	}
	earliest := timeOf(c.Positions[0])
	for _, p := range c.Positions[1:] {
		earliest = Earlier(earliest, timeOf(p))
	}
	return earliest
}

// ClosesDays reports whether a message can only change the day on which it happened.
func (c Consumer) ClosesDays() bool { return !c.Rules.UploadDay && !c.Seen.Rows }

// Untraceable returns the kinds of change since a time that make a table's current rows
// add up to other days than the consumer has counted, or "".
func (c Consumer) Untraceable(since time.Time) string {
	if c.Rules.UploadDay && !c.Rules.UploadsOnly {
		return ""
	}
	const rewrites, deletes = "resizes or other edits", "hard deletes"
	switch rewrote, deleted := !c.Seen.Rewrite.Before(since), !c.Seen.HardDelete.Before(since); {
	case rewrote && deleted:
		return deletes + ", and " + rewrites
	case rewrote:
		return rewrites
	case deleted:
		return deletes
	}
	return ""
}
