package erase

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/keyscan"
	"github.com/quota/quota/internal/redis/pastdays"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/redis/redisstore"
)

const namesShown = 10

func (j *job) inRedis(ctx context.Context, store *quota.RedisStore) error {
	// Neither a prefix nor an escaped user has a closing brace, so no key of
	// another prefix or user starts like this.
	counter := store.Key(j.key())
	tag := counter[:strings.IndexByte(counter, '}')+1]

	defer pastdays.Forget(j.key().User, 0)
	layout, err := keyscan.ReadLayout(ctx, j.Redis)
	if err := cmp.Or(err, layout.Err()); err != nil {
		return redispipe.Unavailable(err)
	}
	seen, scanned := map[string]bool{}, false
	for _, primary := range layout.Primaries {
		node := primary.Client
		// The node itself is asked, as a client's map of slots can be out of date.
		if err := node.Exists(ctx, counter).Err(); redis.HasErrorPrefix(err, "MOVED") {
			continue
		}
		scanned = true
		err := keyscan.Scan(ctx, node, keyscan.Literal(tag)+"*", func(page []keyscan.Key) error {
			var doomed []string
			for _, key := range page {
				if key.Err != nil {
					return fmt.Errorf("key %q: %w", key.Name, key.Err)
				}
				if !seen[key.Name] && j.classify(store, key, tag) {
					doomed = append(doomed, key.Name)
				}
				seen[key.Name] = true
			}
			if !j.Apply || len(doomed) == 0 {
				return nil
			}
			return node.Unlink(ctx, doomed...).Err()
		})
		if err != nil {
			return err
		}
	}
	if !scanned {
		err = fmt.Errorf("%w: no primary serves the user's keys", quota.ErrUnavailable)
	}
	return cmp.Or(err, layout.Verify(ctx))
}

// classify counts a key, and reports whether it is to go. Another program's key can
// look like one of ours, as {42}:lock:order does, so its type and the rest of its
// name must fit too. A kind that is missing here is still removed, as an unknown one.
func (j *job) classify(store *quota.RedisStore, key keyscan.Key, tag string) bool {
	rest := key.Name[len(tag):]
	is := func(keyType string, kind redisstore.Kind) bool {
		return key.Type == keyType && strings.HasPrefix(rest, string(kind))
	}
	isDated := func(keyType string, kind redisstore.Kind) bool {
		day := strings.TrimPrefix(rest, string(kind))
		_, hasDay := store.ParseKey(tag + string(redisstore.KindCounter) + day)
		return is(keyType, kind) && (hasDay || day == quota.TotalDay().String())
	}
	switch _, isCounter := store.ParseKey(key.Name); {
	case isCounter:
		j.report.Counters++
	case key.TTL < 0:
		j.report.Kept.add(key.Name)
		return false
	case key.Type == "hash" && rest == string(redisstore.KindTotal):
		j.report.Counters++
	case is("string", redisstore.KindEventID):
		j.report.IDs++
	case is("set", redisstore.KindIDSet):
		j.report.IDs += int(key.Members)
	case key.Type == "hash" && rest == string(redisstore.KindHolds):
		j.report.Holds += int(key.Members)
	case isDated("string", redisstore.KindLock), isDated("string", redisstore.KindCorrected), isDated("hash", redisstore.KindShares):
		j.report.Records++
	case is("list", redisstore.KindClaims), rest == string(redisstore.KindTouch):
		j.report.Records++
	case j.KeepUnknown:
		j.report.Kept.add(key.Name)
		return false
	default:
		j.report.Unknown.add(key.Name)
	}
	return true
}

func (k *Keys) add(name string) {
	k.Count++
	if len(k.Names) < namesShown {
		k.Names = append(k.Names, name)
	}
}
