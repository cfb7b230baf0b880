package redispipe

import (
	"context"
	"net"
	"reflect"
	"runtime"
	"sync"
	"unsafe"
	"weak"

	"github.com/redis/go-redis/v9"
)

// Unwrap returns the client, cluster client or ring inside a wrapper or an
// auto-pipeliner. If it finds none, or several, it returns rdb.
func Unwrap(rdb redis.UniversalClient) redis.UniversalClient {
	inner, _ := unwrap(rdb)
	return inner
}

// unwrap also returns the client to start pipelines on. That is rdb, so that a
// wrapper sees them, unless an auto-pipeliner would batch them a second time.
func unwrap(rdb redis.UniversalClient) (inner, front redis.UniversalClient) {
	const maxDepth = 8
	inner, front = rdb, rdb
	for range maxDepth {
		switch inner.(type) {
		case *redis.Client, *redis.ClusterClient, *redis.Ring:
			return inner, front
		case *redis.AutoPipeliner:
			inner = wrappedBy(inner)
			front = inner
		default:
			inner = wrappedBy(inner)
		}
	}
	return rdb, rdb
}

// wrappedBy returns the client that a struct embeds, or else the only one among
// its fields, or nil. UniversalClient has no method that leads to a server.
func wrappedBy(wrapper redis.UniversalClient) redis.UniversalClient {
	v := reflect.Indirect(reflect.ValueOf(wrapper))
	if v.Kind() != reflect.Struct {
		return nil
	}
	if !v.CanAddr() {
		addressable := reflect.New(v.Type()).Elem()
		addressable.Set(v)
		v = addressable
	}
	var found []redis.UniversalClient
	for i := range v.NumField() {
		field := v.Type().Field(i)
		if !field.Type.Implements(reflect.TypeFor[redis.UniversalClient]()) || v.Field(i).IsZero() {
			continue
		}
		// Interface alone refuses a field that is not exported.
		client := reflect.NewAt(field.Type, unsafe.Pointer(v.Field(i).UnsafeAddr())).Elem().Interface().(redis.UniversalClient)
		if field.Anonymous {
			return client
		}
		found = append(found, client)
	}
	if len(found) != 1 {
		return nil
	}
	return found[0]
}

// hooked has a weak pointer to each client that has our hook, which go-redis
// cannot remove: stores may come and go while their client stays.
var hooked = struct {
	sync.Mutex
	clients map[any]bool
}{clients: map[any]bool{}}

func addHookOnce[T any, Client interface {
	*T
	AddHook(redis.Hook)
}](client Client, hook redis.Hook) (added bool) {
	hooked.Lock()
	defer hooked.Unlock()
	key := weak.Make((*T)(client))
	if hooked.clients[key] {
		return false
	}
	hooked.clients[key] = true
	runtime.AddCleanup((*T)(client), func(key weak.Pointer[T]) {
		hooked.Lock()
		defer hooked.Unlock()
		delete(hooked.clients, key)
	}, key)
	client.AddHook(hook)
	return true
}

// batchOf returns nil for a pipeline that is not ours.
func batchOf(cmds []redis.Cmder) *batch {
	if len(cmds) > 0 {
		switch w := cmds[0].(type) {
		case *attempt:
			return w.batch
		case *mergedCall:
			return w.batch
		}
	}
	return nil
}

// A routeHook takes our pipelines from a cluster client or ring, once its other
// hooks have seen them, to the node that they are for.
type routeHook struct{}

func (routeHook) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (routeHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (routeHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if b := batchOf(cmds); b != nil && b.target != nil {
			return execOn(ctx, b.target, cmds)
		}
		return next(ctx, cmds)
	}
}

// A nodeHook has new connections checked before use, and tells a batch when the
// user's hooks are done with it.
type nodeHook struct{}

func (nodeHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (nodeHook) DialHook(next redis.DialHook) redis.DialHook {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := next(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return checked(conn), nil
	}
}

func (nodeHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if b := batchOf(cmds); b != nil && b.target != nil {
			b.encoding = true
			defer func() { b.encoding = false }()
		}
		return next(ctx, cmds)
	}
}
