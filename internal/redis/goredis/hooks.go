package goredis

import (
	"context"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"weak"

	"github.com/redis/go-redis/v9"
)

// hooked has a weak pointer to each client that has our hook, which go-redis
// cannot remove: stores may come and go while their client stays.
var hooked = struct {
	sync.Mutex
	clients map[any]*dialLog
}{clients: map[any]*dialLog{}}

// addHookOnce adds the hook that newHook returns, unless client has one of ours. It
// returns the log that the first hook was given.
func addHookOnce[T any, Hookable interface {
	*T
	AddHook(redis.Hook)
}](client Hookable, newHook func(*dialLog) redis.Hook) (dials *dialLog, added bool) {
	hooked.Lock()
	defer hooked.Unlock()
	key := weak.Make((*T)(client))
	if dials, found := hooked.clients[key]; found {
		return dials, false
	}
	dials = new(dialLog)
	hooked.clients[key] = dials
	runtime.AddCleanup((*T)(client), func(key weak.Pointer[T]) {
		hooked.Lock()
		defer hooked.Unlock()
		delete(hooked.clients, key)
	}, key)
	client.AddHook(newHook(dials))
	return dials, true
}

// pipelineOf returns nil for a pipeline that is not on its way through a [Link].
func pipelineOf(cmds []redis.Cmder) *Pipeline {
	if len(cmds) == 0 {
		return nil
	}
	if cmd, ours := cmds[0].(*Cmd); ours && cmd.pipeline.target != nil {
		return cmd.pipeline
	}
	return nil
}

// A routeHook takes our pipelines from a cluster client or ring, once its other
// hooks have seen them, to the server that they are for.
type routeHook struct{}

func newRouteHook(*dialLog) redis.Hook { return routeHook{} }

func (routeHook) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (routeHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (routeHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if p := pipelineOf(cmds); p != nil {
			return execOn(ctx, p.target, cmds)
		}
		return next(ctx, cmds)
	}
}

// A serverHook logs new connections and has them checked before use. It also tells
// a pipeline when the user's hooks are done with it.
type serverHook struct {
	client *redis.Client
	dials  *dialLog
}

func (serverHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (h serverHook) DialHook(next redis.DialHook) redis.DialHook {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := next(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		h.dials.note(conn.RemoteAddr(), removedConns(h.client))
		return checked(conn), nil
	}
}

func (serverHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if p := pipelineOf(cmds); p != nil {
			p.encoding = true
			defer func() { p.encoding = false }()
		}
		return next(ctx, cmds)
	}
}

// A dialLog tells a pool that grows from one that reconnects.
type dialLog struct {
	// reconnects counts the dials that came after a connection had been given up, or
	// that reached another address.
	reconnects atomic.Uint32

	mu      sync.Mutex
	addr    string
	removed uint32
}

func (l *dialLog) note(remote net.Addr, removed uint32) {
	addr := ""
	if remote != nil {
		addr = remote.String()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if removed != l.removed || l.addr != "" && addr != l.addr {
		l.reconnects.Add(1)
	}
	l.addr = addr
	l.removed = removed
}

// removedConns returns how many connections the client has given up, for any reason.
func removedConns(client *redis.Client) uint32 {
	stats := client.PoolStats()
	if stats.PipelineStats != nil {
		return stats.StaleConns + stats.PipelineStats.StaleConns
	}
	return stats.StaleConns
}
