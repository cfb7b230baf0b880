package keyscan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/redis/goredis"
)

const clusterSlots = 16384

var (
	// ErrOneNode is for a plain client whose server has only part of a cluster's keys.
	ErrOneNode = errors.New("the server is one node of a cluster: use redis-cluster://, or a cluster client")
	// ErrResharding is for a scan that keys can move past.
	ErrResharding = errors.New("slots are moving between primaries, so a scan can miss keys: run it again when they have settled")
)

// A Layout is the primaries of a cluster, shards of a ring or single server, and
// the slots that each said it had. Scanning each finds every key if Err is nil
// before, and Verify is nil after.
type Layout struct {
	// Primaries are in order of address.
	Primaries []Primary

	rdb       redis.UniversalClient
	uncovered error // why keys can be on none of them
}

// A Primary is a server that has keys.
type Primary struct {
	// Client is closed with the client that the layout was read from.
	Client redis.UniversalClient
	// Addr is empty if the client hides it.
	Addr string
	// Err is why it did not answer.
	Err error

	// state changes when it gains or loses a slot.
	state string
	// It has own slots, and knows of all. Both are zero outside a cluster.
	own, all int
	moving   bool
}

// ReadLayout asks each primary of rdb for its part.
func ReadLayout(ctx context.Context, rdb redis.UniversalClient) (*Layout, error) {
	l := &Layout{rdb: goredis.Unwrap(rdb)}
	primaries, err := listPrimaries(ctx, l.rdb)
	if err != nil {
		return l, err
	}
	var wg sync.WaitGroup
	for i := range primaries {
		wg.Go(func() { primaries[i].Err = primaries[i].readSlots(ctx) })
	}
	wg.Wait()

	own, all := 0, 0
	for _, p := range primaries {
		own += p.own
		all = max(all, p.all)
	}
	shards := 0
	if ring, ok := l.rdb.(*redis.Ring); ok {
		shards = len(slices.Compact(slices.Sorted(maps.Values(ring.Options().Addrs))))
	}
	switch _, clustered := l.rdb.(*redis.ClusterClient); {
	case own < all && !clustered:
		l.uncovered = ErrOneNode
	case slices.ContainsFunc(primaries, func(p Primary) bool { return p.moving }):
		l.uncovered = ErrResharding
	case own != all:
		l.uncovered = fmt.Errorf("the primaries that answer have %d slots, of the cluster's %d", own, all)
	case len(primaries) < shards:
		l.uncovered = fmt.Errorf("only %d of the %d shards in the ring's options are up", len(primaries), shards)
	case all > 0: // go-redis still lists a dead primary whose slots have passed to others
		primaries = slices.DeleteFunc(primaries, func(p Primary) bool { return p.own == 0 })
	}
	l.Primaries = primaries
	return l, nil
}

// Err returns why a scan of the primaries could miss keys, or nil.
func (l *Layout) Err() error {
	for _, p := range l.Primaries {
		if p.Err != nil {
			return fmt.Errorf("primary %s: %w", p.Addr, p.Err)
		}
	}
	return l.uncovered
}

// Uncovered is Err for the keys that are on none of the Primaries.
func (l *Layout) Uncovered() error { return l.uncovered }

// Verify returns an error if slots have moved, or a primary has been replaced,
// since the layout was read.
func (l *Layout) Verify(ctx context.Context) error {
	if len(l.Primaries) == 1 && l.Primaries[0].all == 0 {
		return nil // a lone server's cursor has seen to that
	}
	now, err := ReadLayout(ctx, l.rdb)
	if err := cmp.Or(err, now.Err()); err != nil {
		return err
	}
	switch {
	case !slices.EqualFunc(l.Primaries, now.Primaries, func(a, b Primary) bool { return a.Addr == b.Addr }):
		return ErrReplaced
	case !slices.EqualFunc(l.Primaries, now.Primaries, func(a, b Primary) bool { return a.state == b.state }):
		return ErrResharding
	}
	return nil
}

func listPrimaries(ctx context.Context, rdb redis.UniversalClient) ([]Primary, error) {
	servers, err := goredis.Primaries(ctx, rdb)
	primaries := make([]Primary, len(servers))
	for i, server := range servers {
		primaries[i].Client = server
		if client, direct := server.(*redis.Client); direct {
			primaries[i].Addr = client.Options().Addr
		}
	}
	slices.SortFunc(primaries, func(a, b Primary) int { return cmp.Compare(a.Addr, b.Addr) })
	return primaries, err
}

// readSlots asks with HELLO first, which no ACL forbids.
func (p *Primary) readSlots(ctx context.Context) error {
	var hello *redis.MapStringInterfaceCmd
	if err := goredis.Ask(ctx, p.Client, func(pipeline redis.Pipeliner) {
		hello = redis.NewMapStringInterfaceCmd(ctx, "hello")
		_ = pipeline.Process(ctx, hello) // only appends
	}); err != nil || hello.Val()["mode"] == "standalone" {
		return err
	}
	var (
		nodes *redis.StringCmd
		slots *redis.ClusterSlotsCmd
	)
	if err := goredis.Ask(ctx, p.Client, func(pipeline redis.Pipeliner) { nodes = pipeline.ClusterNodes(ctx) }); err != nil {
		return err
	}
	if nodes.Err() == nil {
		p.parseNodes(nodes.Val())
		return nil
	}
	if hello.Val()["mode"] != "cluster" {
		return nil
	}
	// This shows a slot that has moved, and not one that is moving.
	if err := goredis.Ask(ctx, p.Client, func(pipeline redis.Pipeliner) { slots = pipeline.ClusterSlots(ctx) }); err != nil {
		return err
	}
	if slots.Err() != nil {
		return fmt.Errorf("it is in a cluster, and does not say which keys it has: %w", nodes.Err())
	}
	p.parseSlots(slots.Val())
	return nil
}

// parseNodes reads the reply to CLUSTER NODES.
func (p *Primary) parseNodes(reply string) {
	const flagsAt, epochAt, slotsAt = 2, 6, 8
	for line := range strings.Lines(reply) {
		fields := strings.Fields(line)
		if len(fields) <= slotsAt {
			continue
		}
		n := 0
		for _, slots := range fields[slotsAt:] {
			if strings.HasPrefix(slots, "[") {
				p.moving = true
				continue
			}
			from, to, _ := strings.Cut(slots, "-")
			first, _ := strconv.Atoi(from)
			last, _ := strconv.Atoi(cmp.Or(to, from))
			n += last - first + 1
		}
		p.all += n
		// The epoch rises with a slot that comes, even if it had only just left.
		if strings.Contains(fields[flagsAt], "myself") {
			p.own = n
			p.state = fmt.Sprint(fields[0], fields[epochAt], fields[slotsAt:])
		}
	}
}

func (p *Primary) parseSlots(reply []redis.ClusterSlot) {
	client, _ := p.Client.(*redis.Client)
	for _, r := range reply {
		n := r.End - r.Start + 1
		p.all += n
		if len(r.Nodes) > 0 && (n == clusterSlots || client != nil && slices.Contains([]string{p.Addr, client.NodeAddress()}, r.Nodes[0].Addr)) {
			p.own += n
			p.state += fmt.Sprintln(r.Start, r.End)
		}
	}
}
