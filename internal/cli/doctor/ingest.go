package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/keyscan"
	"github.com/quota/quota/internal/redis/redisstore"
)

// ingestProbes are the commands that ingest needs besides those of a write. SADD and
// RPUSH have no invalid form, so they must never run on a key that does not exist.
var ingestProbes = [][]any{{"sadd", 0}, {"scard"}, {"smismember", 0}, {"rpush", 0}, {"lrange", 0, 0}, {"lrem", 0, 0}, {"mget"}}

// checkIngest tries those commands on the store's records, which are a hash and so stay
// as they are. On a server without those it asks the ACL, if it may.
func (e *exam) checkIngest(ctx context.Context) error {
	prefix, _, _ := strings.Cut(e.store.Key(quota.Key{User: "u", Day: quota.DayOf(e.opts.Now())}), "{")
	key := prefix + redisstore.RecordsKey
	var dryRun []any
	if e.server.Type(ctx, key).Val() != "hash" {
		user, _ := e.server.Do(ctx, "acl", "whoami").Text()
		if user == "" {
			return nil
		}
		dryRun = []any{"acl", "dryrun", user}
	}
	pipe := e.server.Pipeline()
	replies := make([]*redis.Cmd, len(ingestProbes))
	for i, p := range ingestProbes {
		replies[i] = pipe.Do(ctx, slices.Concat(dryRun, []any{p[0], key}, p[1:])...)
	}
	if err := keyscan.Exec(ctx, pipe); err != nil {
		return err
	}
	var missing []string
	for i, reply := range replies {
		denied := forbidden(reply.Err())
		if dryRun != nil {
			denied = reply.Err() == nil && reply.Val() != "OK"
		}
		if denied {
			missing = append(missing, fmt.Sprint(ingestProbes[i][0]))
		}
	}
	if len(missing) > 0 {
		e.note(Advice, "commands", "this user may not run "+strings.ToUpper(strings.Join(missing, ", "))+", so quota ingest is refused",
			"If it is to ingest, add +"+strings.Join(missing, " +")+" with ACL SETUSER.")
	}
	return nil
}
