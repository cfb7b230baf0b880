package redisstore

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/quota/quota/internal/redis/redispipe"
)

// recordsTTL is renewed by each write. It outlasts any service's uptime.
const recordsTTL = 10 * 365 * 24 * time.Hour

// Records implements [share.Store].
func (s *Store) Records(ctx context.Context) (map[string]string, error) {
	read := redispipe.NewCommand(redispipe.Repeatable, "hgetall", s.keys.Shared(RecordsKey))
	if err := s.pipe.Call(ctx, read); err != nil {
		return nil, err
	}
	return fieldsOf(read), nil
}

// fieldsOf reads the reply of HGETALL, in either protocol.
func fieldsOf(read *redispipe.Command) map[string]string {
	fields := map[string]string{}
	switch reply := read.Reply().(type) {
	case map[any]any:
		for name, value := range reply {
			fields[fmt.Sprint(name)] = fmt.Sprint(value)
		}
	case []any:
		for pair := range slices.Chunk(reply, 2) {
			fields[fmt.Sprint(pair[0])] = fmt.Sprint(pair[len(pair)-1])
		}
	}
	return fields
}

// PutRecord implements [share.Store].
func (s *Store) PutRecord(ctx context.Context, name, value string, replace bool) error {
	write := durable("hsetnx", s.keys.Shared(RecordsKey), name, value)
	if value == "" {
		write = durable("hdel", s.keys.Shared(RecordsKey), name)
	} else if replace {
		write = durable("hset", s.keys.Shared(RecordsKey), name, value)
	}
	return s.write(ctx, []expiring{expireAfter(s.keys.Shared(RecordsKey), recordsTTL, write)})
}
