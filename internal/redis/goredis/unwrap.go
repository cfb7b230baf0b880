package goredis

import (
	"reflect"
	"unsafe"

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
