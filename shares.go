package quota

import (
	"context"
	"time"
)

// A ShareStore is a [Store] that knows where its counts came from, so that a
// [Switch] can merge several stores into it without lowering or doubling what
// another wrote. All stores of this module are, and package storetest checks it.
// Ask for it with [As].
type ShareStore interface {
	Store

	// Records returns the few texts that the store keeps about itself, by name.
	Records(ctx context.Context) (map[string]string, error)
	// PutRecord sets a record, if it is absent or replace is true. An empty value
	// removes it.
	PutRecord(ctx context.Context, name, value string, replace bool) error

	// Shares is Lookup with each counter's shares, which expire with it.
	Shares(ctx context.Context, keys []Key) ([]SharedCounter, error)
	// PutShares overwrites shares, and leaves their counters alone. One that has
	// only its Key and Source is removed.
	PutShares(ctx context.Context, shares []Share) error
	// AddShares makes changes, of which no two have the same Key. After
	// [ErrOutcomeUnknown], a change is made in whole or not at all, or its share
	// is Unsure.
	AddShares(ctx context.Context, changes []ShareChange) []Result
}

// A Share is the part of a counter that came from another store.
type Share struct {
	Key
	Source string // letters, digits and "+"
	Usage
	// Unsure says that a change was cut short, so that the counter may lack some
	// of the share.
	Unsure bool
	// Corrections is kept for the Switch, which notes there those it has seen.
	Corrections int64
}

// A SharedCounter is a counter with its shares.
type SharedCounter struct {
	Counter
	Shares []Share
	// Corrections changes with each [Correction] made during a migration, and is
	// zero before the first.
	Corrections int64
}

// A ShareChange adds to a counter, and to one source's share of it.
type ShareChange struct {
	Key
	Source         string
	Counter, Share Usage
	// TTL, if positive, becomes the counter's expiry. Otherwise it keeps the one
	// that it has, or gets a full one.
	TTL time.Duration
}
