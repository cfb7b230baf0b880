package share

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota/internal/driver"
)

// The names of a store's records. docs/formats.md describes them.
const (
	idRecord    = "id"
	mixedRecord = "mixed"
	ledRecord   = "led"
	peerPrefix  = "peer:"
)

// A State says whether shares explain all that two stores have of each other.
type State string

// The states of a link.
const (
	// Unsettled stores both had counts before they were linked.
	Unsettled State = "unsettled"
	Settled   State = "settled"
	// Finished stores have had their shares removed.
	Finished State = "finished"
)

// A peer is one store's record of another.
type peer struct {
	State State `json:"state"`
	// Source says that the other store is migrated into this one.
	Source bool `json:"source,omitempty"`
	// Version rises with each [Join], and PeerVersion is what the other store is
	// known to have. If it has less, it has lost writes, and is marked Rewound.
	Version     int64     `json:"version"`
	PeerVersion int64     `json:"peer_version"`
	Rewound     bool      `json:"rewound,omitempty"`
	Expires     time.Time `json:"expires"`
}

// Records are those of one store.
type Records map[string]string

// peers leaves out a record that cannot be read, which a join then makes anew.
func (r Records) peers() map[string]peer {
	peers := map[string]peer{}
	for name, text := range r {
		var p peer
		if id, ok := strings.CutPrefix(name, peerPrefix); ok && json.Unmarshal([]byte(text), &p) == nil {
			peers[id] = p
		}
	}
	return peers
}

// hasSource reports whether a store has a source besides one.
func (r Records) hasSource(except string) bool {
	for id, p := range r.peers() {
		if p.Source && id != except {
			return true
		}
	}
	return false
}

// Migrating reports whether the store keeps shares, so that its corrections
// must be recorded beside them.
func (r Records) Migrating() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(r.peers())), func(p peer) bool { return p.State != Finished })
}

// HasPeers reports whether the store has been linked to another.
func (r Records) HasPeers() bool { return len(r.peers()) > 0 }

// IsNewSource reports whether from would be added to the counts of another source.
func IsNewSource(from, to Records) bool {
	return to.hasSource(from[idRecord]) && !to.peers()[from[idRecord]].Source
}

// Led says of a Switch's first and second store whether each may have writes
// that the other lacks. The first keeps the record, as it is the one at hand.
type Led [2]bool

// Led returns the record, which is all false if there is none.
func (r Records) Led() (led Led) {
	return Led{strings.Contains(r[ledRecord], "self"), strings.Contains(r[ledRecord], "peer")}
}

// Put records led in a store.
func (led Led) Put(ctx context.Context, store Store) error {
	text := map[Led]string{{true, false}: "self", {false, true}: "peer", {true, true}: "self peer"}[led]
	return store.PutRecord(ctx, ledRecord, text, true)
}

// A Link is how two stores stand to each other, with one of them leading.
type Link struct {
	Leader, Follower string // their identities
	State            State
	// Peers are the follower's, and true for its sources.
	Peers map[string]bool
	// Sole says that the follower has no other source, and has not been the first
	// store of a Switch that left it with writes of its own.
	Sole bool
	// Rewound and FollowerRewound say that a store has lost writes since a sync.
	Rewound, FollowerRewound bool
	// Pooled says that the follower gets back counts of the leader's other sources.
	Pooled bool
	// New says that the stores have been joined only once.
	New bool
}

// LinkOf returns nil unless both stores have recorded each other.
func LinkOf(records [2]Records, lead int) *Link {
	leader, follower := records[lead], records[1-lead]
	l := &Link{Leader: leader[idRecord], Follower: follower[idRecord], Peers: map[string]bool{}}
	peers := follower.peers()
	inLeader, linked := leader.peers()[l.Follower]
	inFollower, mutual := peers[l.Leader]
	if !linked || !mutual {
		return nil
	}
	for id, p := range peers {
		l.Peers[id] = p.Source
	}
	l.State = newer(inLeader, inFollower).State
	l.Sole = !follower.hasSource(l.Leader) && !follower.Led()[0]
	l.Rewound = inLeader.Rewound || inLeader.Version < inFollower.PeerVersion
	l.FollowerRewound = inFollower.Rewound || inFollower.Version < inLeader.PeerVersion
	l.Pooled = inLeader.Source && leader.hasSource(l.Follower)
	l.New = inLeader.Version == 1
	return l
}

func newer(a, b peer) peer {
	if b.Version > a.Version {
		return b
	}
	return a
}

// A Join links two stores, of which the first is migrated into the second, or
// renews their link.
type Join struct {
	Stores [2]Store
	// TTL is the longer of the stores'. Twice that after its last join, a peer
	// can have no share left.
	TTL time.Duration
	// HasCounters may say true if it cannot tell.
	HasCounters func(ctx context.Context, store int) bool
	// Concurrent says that other processes join the same two stores, so that
	// versions can show no loss.
	Concurrent bool
	// State, unless empty, follows a sync or the end of the migration.
	State State
}

// Run returns both stores' records as they are afterwards. It is safe to cut
// short and to repeat.
func (j Join) Run(ctx context.Context) (records [2]Records, err error) {
	for i, store := range j.Stores {
		if records[i], err = Identify(ctx, store); err != nil {
			return records, err
		}
	}
	ids, now := [2]string{records[0][idRecord], records[1][idRecord]}, time.Now()
	if ids[0] == ids[1] {
		return records, fmt.Errorf("%w: the two have one identity, so they are the same store, or one was made from the other's files", driver.ErrInvalid)
	}
	own := [2]peer{records[0].peers()[ids[1]], records[1].peers()[ids[0]]}
	last := newer(own[0], own[1])
	if last.State == "" {
		if last.State, err = j.firstState(ctx, now); err != nil {
			return records, err
		}
	}
	if !j.Concurrent || j.State != "" || last.Version == 0 {
		last.Version++
	}
	rewound := [2]bool{own[0].Version < own[1].PeerVersion, own[1].Version < own[0].PeerVersion}
	own[0].PeerVersion = own[1].Version
	own[1].PeerVersion = last.Version
	own[1].Source = true
	for i, p := range own {
		p.State = cmp.Or(j.State, last.State)
		p.Version = last.Version
		p.Expires = now.Add(2 * j.TTL).UTC().Truncate(time.Second)
		p.Rewound = (p.Rewound || rewound[i]) && j.State == ""
		if err := j.put(ctx, j.Stores[i], records[i], ids[1-i], p, now); err != nil {
			return records, err
		}
	}
	return records, nil
}

// Identify returns a store's records, with an identity that it makes if need be.
func Identify(ctx context.Context, store driver.RecordStore) (Records, error) {
	records, err := store.Records(ctx)
	if err != nil || records[idRecord] != "" {
		return records, err
	}
	if err := store.PutRecord(ctx, idRecord, rand.Text()[:8], false); err != nil {
		return nil, err
	}
	if records, err = store.Records(ctx); err == nil && records[idRecord] == "" {
		err = fmt.Errorf("%w: it has lost its records just now", driver.ErrUnavailable)
	}
	return records, err
}

// firstState marks the second store as mixed if it has counts from before its
// first source. It looks for counters first and for sources then, as a source
// is recorded before it writes.
func (j Join) firstState(ctx context.Context, now time.Time) (State, error) {
	used := j.HasCounters(ctx, 1)
	records, err := j.Stores[1].Records(ctx)
	if err != nil {
		return "", err
	}
	if used && !Records(records).hasSource("") {
		return Unsettled, j.Stores[1].PutRecord(ctx, mixedRecord, now.Add(2*j.TTL).UTC().Format(time.RFC3339), true)
	}
	if until, _ := time.Parse(time.RFC3339, records[mixedRecord]); until.After(now) {
		return Unsettled, nil
	}
	return Settled, nil
}

// put records one peer, and forgets those that have expired.
func (j Join) put(ctx context.Context, store Store, records Records, id string, p peer, now time.Time) error {
	for other, old := range records.peers() {
		if other != id && old.Expires.Before(now) {
			if err := store.PutRecord(ctx, peerPrefix+other, "", true); err != nil {
				return err
			}
			delete(records, peerPrefix+other)
		}
	}
	text, _ := json.Marshal(p) // it has no value that can fail
	records[peerPrefix+id] = string(text)
	return store.PutRecord(ctx, peerPrefix+id, string(text), true)
}
