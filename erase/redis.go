package erase

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/keyscan"
	"github.com/quota/quota/internal/redis/pastdays"
	"github.com/quota/quota/internal/redis/redispipe"
)

const namesShown = 10

var (
	escapeGlob = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`, "]", `\]`)

	// What follows the hash tag in each kind of key but a counter. A kind that is
	// missing here is still removed, as an unknown one.
	idMarks     = []string{":e:"}
	idSetMarks  = []string{":i:"}
	recordMarks = []string{":lock:", ":corrected:", ":shares:", ":touch", ":claims:"}
	holdsMark   = ":holds"
)

func (j *job) inRedis(ctx context.Context, store *quota.RedisStore) error {
	// Neither a prefix nor an escaped user has a closing brace, so no key of
	// another prefix or user starts like this.
	counter := store.Key(j.key())
	tag := counter[:strings.IndexByte(counter, '}')+1]

	defer pastdays.Forget(j.key().User, 0)
	layout, err := redispipe.ReadLayout(ctx, j.Redis)
	if err != nil {
		return err
	}
	if err := layout.Err(); err != nil {
		return err
	}
	seen, scanned := map[string]bool{}, false
	for _, primary := range layout.Primaries {
		node := primary.Client
		// The node itself is asked, as a client's map of slots can be out of date.
		if err := node.Exists(ctx, counter).Err(); redis.HasErrorPrefix(err, "MOVED") {
			continue
		}
		scanned = true
		err := keyscan.Scan(ctx, node, escapeGlob.Replace(tag)+"*", func(page []keyscan.Key) error {
			var doomed []string
			for _, key := range page {
				if key.Err != nil {
					return fmt.Errorf("key %q: %w", key.Name, key.Err)
				}
				if !seen[key.Name] && j.classify(store, key, key.Name[len(tag):]) {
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

// classify counts a key, and reports whether it is to go.
func (j *job) classify(store *quota.RedisStore, key keyscan.Key, rest string) bool {
	marked := func(marks []string) bool {
		return slices.ContainsFunc(marks, func(mark string) bool {
			return rest == mark || strings.HasSuffix(mark, ":") && strings.HasPrefix(rest, mark)
		})
	}
	switch _, isCounter := store.ParseKey(key.Name); {
	case isCounter:
		j.report.Counters++
	case marked(idMarks):
		j.report.IDs++
	case marked(idSetMarks):
		j.report.IDs += int(key.Members)
	case rest == holdsMark:
		j.report.Holds += int(key.Members)
	case marked(recordMarks):
		j.report.Records++
	case key.TTL < 0 || j.KeepUnknown:
		j.report.Kept.add(key.Name)
		return false
	default:
		j.report.Unknown.add(key.Name)
	}
	return true
}

func (k *Keys) add(name string) {
	if k.Count++; len(k.Names) < namesShown {
		k.Names = append(k.Names, name)
	}
}
