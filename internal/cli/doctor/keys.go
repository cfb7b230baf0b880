package doctor

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/keyscan"
	"github.com/quota/quota/internal/redis/redisstore"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/reaper"
)

const (
	// bigCollection members take Redis a millisecond or two to free.
	bigCollection = 10_000
	// overdueAfter is far longer than a reaper's sweeps are apart.
	overdueAfter = time.Hour
)

// A census is what the keys of one primary add up to.
type census struct {
	*exam
	marks *reaper.Reaper
	lazy  bool // expired keys are freed in the background

	keys, counters, totals                             int
	unreadable, damaged, immortal, fixed, big, overdue sample
	unsized                                            sample
	fixErr                                             error
}

func (e *exam) checkKeys(ctx context.Context, s settings) (err error) {
	c := &census{exam: e, lazy: s["lazyfree-lazy-expire"] == "yes"}
	if c.marks, err = reaper.New(e.rdb, nil); err != nil {
		return err
	}
	err = keyscan.Scan(ctx, e.server, "*", func(page []keyscan.Key) error { return c.visit(ctx, page) })
	if goredis.IsReply(err) {
		e.note(Unchecked, "counters", "could not check counters, collections or expiries: "+err.Error(),
			"Run the doctor as a user who may use SCAN.")
		return nil
	}
	if err == nil {
		c.reportCounters()
		c.reportCollections(s)
		c.reportSpikes()
	}
	return err
}

func (c *census) visit(ctx context.Context, page []keyscan.Key) error {
	c.keys += len(page)
	c.read(len(page))
	var hashes []keyscan.Key
	for _, key := range page {
		if key.Err != nil {
			c.unreadable.add(key.Name + ": " + key.Err.Error())
			continue
		}
		// Totals that were seeded together would show as a spike, ten years ahead.
		isTotal := c.isTotal(key.Name)
		if key.TTL >= 0 && !isTotal {
			c.expiring(ctx, key)
		}
		switch _, isDay := c.store.ParseKey(key.Name); {
		case !isDay && !isTotal:
		case key.Type == "hash":
			hashes = append(hashes, key)
		default:
			c.damaged.add(key.Name + " is a " + key.Type)
		}
	}
	return c.checkCounters(ctx, hashes)
}

// isTotal is false in a store without totals, where a key of that name is another program's.
func (c *census) isTotal(name string) bool {
	tag, found := strings.CutSuffix(name, string(redisstore.KindTotal))
	if !found || !c.opts.Totals {
		return false
	}
	_, anyDay, _ := strings.Cut(c.store.Key(quota.Key{User: "any", Day: quota.DayOf(c.opts.Now())}), "}")
	_, isOurs := c.store.ParseKey(tag + anyDay)
	return isOurs
}

// lifetime returns the expiry that a writer gives the counter.
func (c *census) lifetime(name string) time.Duration {
	if c.isTotal(name) {
		return quota.TotalTTL
	}
	return c.store.TTL()
}

func (c *census) expiring(ctx context.Context, key keyscan.Key) {
	if key.Unsized {
		c.unsized.add(key.Name + ", a " + key.Type)
	}
	if key.Members >= bigCollection {
		// If the marks cannot be read, the key is taken to have none.
		deadline, _ := c.marks.Deadline(ctx, key.Name)
		example := fmt.Sprintf("%s, a %s of %s", key.Name, key.Type, text.Count(key.Members))
		switch {
		case c.marks.Owns(key.Name): // on its way out
			return
		case deadline.IsZero():
			c.big.add(example)
		case c.opts.Now().Sub(deadline) > overdueAfter:
			c.overdue.add(example)
		default:
			return // the expiry is only the reaper's safety net
		}
	}
	work := key.Members
	if c.lazy {
		work = 1
	}
	c.timeline.add(c.opts.Now().Add(key.TTL), load{1, key.Members, work})
}

// checkCounters reads the hashes that have a counter's name. Only one that also
// has a counter's contents is ours to fix.
func (c *census) checkCounters(ctx context.Context, hashes []keyscan.Key) error {
	type replies struct {
		length *redis.IntCmd
		values *redis.SliceCmd
	}
	pipe, asked := c.server.Pipeline(), make([]replies, len(hashes))
	for i, key := range hashes {
		asked[i] = replies{pipe.HLen(ctx, key.Name), pipe.HMGet(ctx, key.Name, redisstore.FilesField, redisstore.BytesField)}
	}
	if err := keyscan.Exec(ctx, pipe); err != nil {
		return err
	}
	var immortal []string
	for i, key := range hashes {
		length, values := asked[i].length, asked[i].values
		switch err := cmp.Or(length.Err(), values.Err()); {
		case err != nil:
			c.unreadable.add(key.Name + ": " + err.Error())
		case length.Val() == 0: // it has just expired
		case integers(values.Val()) < length.Val():
			c.damaged.add(key.Name + " has a field that is not a counter's, or not an integer")
		case key.TTL < 0:
			immortal = append(immortal, key.Name)
			fallthrough
		default:
			c.counters++
			if c.isTotal(key.Name) {
				c.totals++
			}
		}
	}
	return c.treat(ctx, immortal)
}

// integers counts the values that HINCRBY would accept.
func integers(values []any) (n int64) {
	for _, value := range values {
		s, _ := value.(string)
		if i, err := strconv.ParseInt(s, 10, 64); err == nil && strconv.FormatInt(i, 10) == s {
			n++
		}
	}
	return n
}

// treat looks again at counters that had no expiry, as a writer may have been
// about to set it, and fixes them if it may.
func (c *census) treat(ctx context.Context, names []string) error {
	pipe, ttls := c.server.Pipeline(), make([]*redis.DurationCmd, len(names))
	for i, name := range names {
		ttls[i] = pipe.PTTL(ctx, name)
	}
	if err := keyscan.Exec(ctx, pipe); err != nil {
		return err
	}
	fixes := map[string]*redis.BoolCmd{}
	for i, name := range names {
		switch {
		case ttls[i].Val() != -1:
		case c.opts.Fix:
			// Without NX, which old servers lack: a writer that comes between sets
			// the same TTL.
			fixes[name] = pipe.PExpire(ctx, name, c.lifetime(name))
		default:
			c.immortal.add(name)
		}
	}
	if err := keyscan.Exec(ctx, pipe); err != nil {
		return err
	}
	for name, fix := range fixes {
		if c.fixErr = cmp.Or(c.fixErr, fix.Err()); fix.Err() != nil {
			c.immortal.add(name)
		} else if fix.Val() {
			c.fixed.add(name)
			c.timeline.add(c.opts.Now().Add(c.lifetime(name)), load{1, 2, 2})
		}
	}
	return nil
}

func (c *census) reportCounters() {
	if n := c.unreadable.count; n > 0 {
		c.note(Unchecked, "keys", "could not read "+text.Plural(n, "key"),
			"Run the doctor as a user who may read them, at a time when no slots are moving.", c.unreadable.examples...)
	}
	if n := c.damaged.count; n > 0 {
		c.note(Problem, "counters", text.Plural(n, "key")+" with a counter's name and other contents",
			"Rename or delete each, and run quota reconcile --apply for its day, or with --totals for a total. If another program owns them, give the store a prefix.",
			c.damaged.examples...)
	}
	if n := c.fixed.count; n > 0 {
		c.note(Fixed, "expiry", "gave "+text.Plural(n, "counter")+" the missing expiry", "", c.fixed.examples...)
	}
	if n := c.immortal.count; n > 0 {
		action := "Run quota doctor --fix."
		if c.fixErr != nil {
			action = "Run quota doctor --fix on the primary, as a user who may use PEXPIRE. The server said: " + c.fixErr.Error()
		}
		c.note(Problem, "expiry", text.Plural(n, "counter")+" with no expiry", action, c.immortal.examples...)
	}
	if c.damaged.count+c.immortal.count == 0 {
		c.note(OK, "counters", fmt.Sprintf("%s among %s, none damaged or without an expiry",
			text.Plural(c.counters, "counter"), text.Plural(c.keys, "key")), "")
	}
	if c.opts.Totals {
		c.note(OK, "totals", text.Plural(c.totals, "running total")+", each kept for ten years from its last write", "")
	}
}

func (c *census) reportCollections(s settings) {
	const cure = "CONFIG SET lazyfree-lazy-expire yes, or have package reaper delete them."
	big := text.Plural(c.big.count, "big collection") + " with an expiry"
	switch {
	case c.big.count == 0:
		c.note(OK, "collections", "none of "+text.Count(bigCollection)+" members or more is left to expire", "")
	case c.lazy:
		c.note(OK, "collections", big+", to be freed in the background", "")
	case s.has("lazyfree-lazy-expire"):
		c.note(Problem, "collections", big+", and lazy freeing is off: every client waits while they are freed", cure, c.big.examples...)
	default:
		c.note(Advice, "collections", big+": every client waits while they are freed, unless lazy freeing is on", cure, c.big.examples...)
		c.forbidden("collections", "for lazy freeing", "CONFIG GET")
	}
	if n := c.unsized.count; n > 0 && !c.lazy {
		c.note(Unchecked, "collections", "could not check the size of "+text.Plural(n, "expiring key")+", whose type is unknown",
			"If any is big: "+cure, c.unsized.examples...)
	}
	if n := c.overdue.count; n > 0 {
		c.note(Problem, "reaper", text.Plural(n, "marked collection")+" long past the deadline",
			"Start a worker with Reaper.Run before the safety expiry comes.", c.overdue.examples...)
	}
}

func (c *census) reportSpikes() {
	spikes := c.timeline.markSpikes()
	if len(spikes) == 0 {
		c.note(OK, "spikes", "no spike among the coming expiries", "")
		return
	}
	var biggest sample
	for _, s := range spikes {
		biggest.add(fmt.Sprintf("%s: %s, %s", s.at.Format(time.DateTime+" MST"), text.Plural(s.keys, "key"), text.Plural(s.members, "member")))
	}
	c.note(Advice, "spikes", text.Plural(len(spikes), "spike")+" among the coming expiries",
		"Spread the TTLs of keys that are created together (TTLSpread), and leave big collections to package reaper.", biggest.examples...)
}
