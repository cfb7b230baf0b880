package redistest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/testing/servertest"
)

const slots = 16384

var promptReplication = []string{"repl-diskless-sync-delay 0", "repl-ping-replica-period 1"}

// A Cluster is a Redis Cluster whose slots are split evenly between its
// primaries, in order.
type Cluster struct {
	// Primaries and Replicas are the roles at the start. Replicas[i] follows
	// Primaries[i%len(Primaries)].
	Primaries, Replicas []*Server

	tb     testing.TB
	config []string
	nodes  []*Server
}

// StartCluster runs a cluster with the given number of primaries, and of
// replicas for each. Each of config is a line of every node's redis.conf.
func StartCluster(tb testing.TB, primaries, replicasEach int, config ...string) *Cluster {
	tb.Helper()
	c := &Cluster{tb: tb, config: config}
	for i := range primaries * (1 + replicasEach) {
		node := c.join()
		if i < primaries {
			node.Do("cluster", "addslotsrange", i*slots/primaries, (i+1)*slots/primaries-1)
			c.Primaries = append(c.Primaries, node)
		} else {
			c.Replicas = append(c.Replicas, node)
		}
	}
	for i, replica := range c.Replicas {
		primary := c.Primaries[i%primaries].nodeID()
		servertest.Await(tb, "a replica to meet its primary", func() error {
			return replica.Admin.ClusterReplicate(context.Background(), primary).Err()
		})
	}
	for _, replica := range c.Replicas {
		replica.awaitReplication()
	}
	c.AwaitAgreement()
	return c
}

// join starts a node and introduces it to the others.
func (c *Cluster) join() *Server {
	var busPort int
	node := start(c.tb, func() []string {
		busPort = servertest.FreePort(c.tb)
		return slices.Concat([]string{
			"cluster-enabled yes", "cluster-port " + strconv.Itoa(busPort), "cluster-node-timeout 3000",
			"cluster-require-full-coverage no", "cluster-allow-replica-migration no", "cluster-replica-validity-factor 0",
		}, promptReplication, c.config)
	})
	node.Do("cluster", "set-config-epoch", len(c.nodes)+1)
	for _, other := range c.nodes {
		other.Do("cluster", "meet", "127.0.0.1", node.port, busPort)
	}
	c.nodes = append(c.nodes, node)
	return node
}

// AddPrimary starts a primary without slots, which Primaries leaves out.
func (c *Cluster) AddPrimary() *Server {
	node := c.join()
	c.AwaitAgreement()
	return node
}

// AwaitAgreement waits until every node knows all roles and slots.
func (c *Cluster) AwaitAgreement() {
	c.tb.Helper()
	servertest.Await(c.tb, "the cluster to agree", func() error {
		var first []string
		for i, node := range c.nodes {
			view, err := c.viewOf(node)
			if i == 0 {
				first = view
			}
			if err != nil || !slices.Equal(first, view) {
				return errors.Join(err, fmt.Errorf("%q against %q", first, view))
			}
		}
		return nil
	})
}

// viewOf returns a line for each node: its id, its primary, its epoch and its slots.
func (c *Cluster) viewOf(node *Server) (view []string, err error) {
	info := node.Admin.ClusterInfo(context.Background()).Val()
	nodes := node.Admin.ClusterNodes(context.Background()).Val()
	if !strings.Contains(info, "cluster_state:ok") || !strings.Contains(info, "cluster_slots_ok:16384") ||
		strings.Count(nodes, "slave") != len(c.Replicas) || strings.Count(nodes, " connected") != len(c.nodes) {
		return nil, errors.New(info + nodes)
	}
	for line := range strings.Lines(nodes) {
		fields := strings.Fields(line)
		view = append(view, fmt.Sprint(fields[0], fields[3], fields[6:]))
	}
	slices.Sort(view)
	return view, nil
}

// Nodes returns the primaries, the replicas, and any that were added.
func (c *Cluster) Nodes() []*Server { return slices.Clone(c.nodes) }

// Addrs returns the address of every node.
func (c *Cluster) Addrs() (addrs []string) {
	for _, node := range c.Nodes() {
		addrs = append(addrs, node.Addr)
	}
	return addrs
}

// Client returns a new client with go-redis's default options.
func (c *Cluster) Client() *redis.ClusterClient {
	rdb := redis.NewClusterClient(&redis.ClusterOptions{Addrs: c.Addrs()})
	c.tb.Cleanup(func() { _ = rdb.Close() })
	return rdb
}

// Misdirected returns a client that sends all commands to a primary that lacks key. It
// reaches the owner of key only by a redirect, and through the proxy.
func (c *Cluster) Misdirected(key string) (rdb *redis.ClusterClient, owner *Server, proxy *Proxy) {
	_, primary := c.Slot(key)
	owner, other := c.Primaries[primary], c.Primaries[(primary+1)%len(c.Primaries)]
	proxy = StartProxy(owner)
	rdb = redis.NewClusterClient(&redis.ClusterOptions{
		ClusterSlots: func(context.Context) ([]redis.ClusterSlot, error) {
			return []redis.ClusterSlot{{End: slots - 1, Nodes: []redis.ClusterNode{{Addr: other.Addr}}}}, nil
		},
		Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
			if addr == owner.Addr {
				addr = proxy.Addr
			}
			return new(net.Dialer).DialContext(ctx, network, addr)
		},
	})
	c.tb.Cleanup(func() { _ = rdb.Close() })
	return rdb, owner, proxy
}

// Slot returns the slot of key, and the index of the primary that had it at
// the start.
func (c *Cluster) Slot(key string) (slot, primary int) {
	c.tb.Helper()
	n, err := c.Primaries[0].Admin.ClusterKeySlot(context.Background(), key).Result()
	if err != nil {
		c.tb.Fatal(err)
	}
	for int(n) >= (primary+1)*slots/len(c.Primaries) {
		primary++
	}
	return int(n), primary
}

// AwaitFailed waits until the other nodes have marked a dead one as failed.
func (c *Cluster) AwaitFailed(dead *Server) {
	for _, node := range slices.DeleteFunc(c.Nodes(), func(node *Server) bool { return node == dead }) {
		servertest.Await(c.tb, "a node to be marked as failed", func() error {
			if nodes := node.Admin.ClusterNodes(context.Background()).Val(); !strings.Contains(nodes, ",fail ") {
				return errors.New(nodes)
			}
			return nil
		})
	}
}

// A Move is a slot on its way between two primaries.
type Move struct {
	slot     int
	from, to *Server
}

// BeginMove opens a slot's migration, and moves no key yet.
func BeginMove(slot int, from, to *Server) Move {
	to.Do("cluster", "setslot", slot, "importing", from.nodeID())
	from.Do("cluster", "setslot", slot, "migrating", to.nodeID())
	return Move{slot, from, to}
}

// Key moves one key.
func (m Move) Key(key string) { m.from.Do("migrate", "127.0.0.1", m.to.port, key, 0, 10000) }

// Finish moves the remaining keys and hands the slot over.
func (m Move) Finish() {
	for {
		keys, err := m.from.Admin.ClusterGetKeysInSlot(context.Background(), m.slot, 100).Result()
		if err != nil {
			m.from.tb.Fatal(err)
		}
		if len(keys) == 0 {
			break
		}
		for _, key := range keys {
			m.Key(key)
		}
	}
	m.to.Do("cluster", "setslot", m.slot, "node", m.to.nodeID())
	m.from.Do("cluster", "setslot", m.slot, "node", m.to.nodeID())
}

func (s *Server) nodeID() string {
	id, err := s.Admin.Do(context.Background(), "cluster", "myid").Text()
	if err != nil {
		s.tb.Fatal(err)
	}
	return id
}

func (s *Server) awaitReplication() {
	servertest.Await(s.tb, "a replica to catch up", func() error {
		if info := s.Admin.Info(context.Background(), "replication").Val(); !strings.Contains(info, "master_link_status:up") {
			return fmt.Errorf("not linked: %s", info)
		}
		return nil
	})
}
