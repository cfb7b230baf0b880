package rediscounter

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// An id's key holds one of these, or any other integer if a script counted it.
const (
	idCounted     = "1"
	idUnsure      = "?"
	idClaimPrefix = "?" // followed by the claimant's token
)

// claimWait is how long a write waits for another try of its id to end. A claim
// outlasts that only if its process has died or lost its connection.
const claimWait = 3 * time.Second

var errStillClaimed = errors.New("still claimed")

func (c *Counters) idMillis(window time.Duration) int64 {
	if window <= 0 {
		window = c.ttl + c.expiry.Spread
	}
	return redisexpiry.Millis(window)
}

func (inc *increment) needsClaim() bool {
	return inc.ID != "" && (inc.idCheck != nil || !inc.mayHoldClaim)
}

func (inc *increment) unsureResult() driver.Result {
	return driver.Result{Err: redispipe.Unknown(fmt.Errorf("an earlier try of event %q got no answer", inc.ID))}
}

// claim decides for each write with an id whether it counts or only checks the
// id. It fails those that it cannot decide, and returns the rest.
func (c *Counters) claim(ctx context.Context, batch []*increment) (open []*increment) {
	if c.scripts {
		return batch
	}
	var claims []*redispipe.Command
	for _, inc := range batch {
		if inc.needsClaim() {
			inc.claimed = idClaimPrefix + strconv.FormatInt(inc.token, 10)
			inc.setID.Load(redispipe.Repeatable, nil, inc.IDKey, append(inc.idArgs[:0], "set", &inc.IDKey, &inc.claimed, "nx", "px", &inc.idMillis))
			claims = append(claims, &inc.setID)
		}
	}
	c.pipe.Run(ctx, claims)

	var left cleanup
	open = make([]*increment, 0, len(batch))
	for _, inc := range batch {
		if inc.needsClaim() {
			set := claims[0]
			claims = claims[1:]
			inc.mayHoldClaim = inc.mayHoldClaim || set.Reply() != nil || set.Doubt() != nil
			if inc.idCheck = nil; set.Err() != nil {
				inc.setResult(driver.Result{Err: set.Refusal()})
				left.after(inc)
				continue
			} else if set.Reply() == nil {
				inc.loadIDCheck()
			}
		}
		open = append(open, inc)
	}
	c.cleanUp(left)
	return open
}

func (inc *increment) loadIDCheck() {
	inc.idCheck = append([]*redispipe.Command{redispipe.NewCommand(redispipe.Repeatable, "get", inc.IDKey)}, Read(redispipe.InSequence, inc.Key)...)
	if inc.TouchKey != "" {
		// The first try may not have reached the replicas. WAIT covers only what
		// came before this connection's last write, so make one that is harmless.
		inc.idCheck = append(inc.idCheck, redispipe.NewCommand(redispipe.InSequence|redispipe.Durable, "set", inc.TouchKey, 1, "px", 1000))
	}
}

// idCheckResult returns errStillClaimed for a write that must try again.
func (inc *increment) idCheckResult() driver.Result {
	if err := redispipe.FirstRefusal(inc.idCheck...); err != nil {
		return driver.Result{Err: err}
	}
	switch state, exists := inc.idCheck[0].Reply().(string); {
	case state == inc.claimed: // placed by a try whose reply was lost
		inc.idCheck = nil
		return driver.Result{Err: errStillClaimed}
	case state == idUnsure:
		return inc.unsureResult()
	case strings.HasPrefix(state, idClaimPrefix):
		inc.state.MarkSent() // a caller who leaves now must hear that it may have counted
		return driver.Result{Err: errStillClaimed}
	case !exists:
		return driver.Result{Err: errStillClaimed}
	}
	if err := inc.idCheck[len(inc.idCheck)-1].Failure(); err != nil {
		return driver.Result{Err: err}
	}
	total, err := usageOf(inc.idCheck[1])
	return driver.Result{Total: total, Duplicate: err == nil, Err: err}
}

// giveUp fails the writes whose id has stayed claimed.
func (c *Counters) giveUp(batch []*increment) {
	var left cleanup
	for _, inc := range batch {
		inc.setResult(inc.unsureResult())
		left.release(inc)
	}
	c.cleanUp(left)
}

// A cleanup is what is left to do once plain writes have their results.
type cleanup struct {
	counted  []*increment // whose ids are yet to be marked
	marks    []*redispipe.Command
	doubtful bool              // the server may be gone, so no caller should wait for it
	claims   map[string]string // to release, by key
}

func (left *cleanup) after(inc *increment) {
	err := inc.result.Err
	switch {
	case inc.ID == "":
	case inc.idCheck != nil, err != nil && !errors.Is(err, driver.ErrOutcomeUnknown):
		left.release(inc)
	case inc.files.Err() == nil && inc.bytes.Err() == nil:
		left.counted = append(left.counted, inc)
	default:
		left.add("set", inc.IDKey, idUnsure, "px", inc.idMillis)
		left.doubtful = true
	}
	if inc.HoldID != "" && err == nil {
		left.add("hdel", inc.HoldsKey, inc.HoldID)
	}
}

func (left *cleanup) add(name, key string, args ...any) {
	left.marks = append(left.marks, redispipe.NewCommand(redispipe.Repeatable, name, key, args...))
}

func (left *cleanup) release(inc *increment) {
	if !inc.mayHoldClaim {
		return
	}
	if left.claims == nil {
		left.claims = map[string]string{}
	}
	left.claims[inc.IDKey] = inc.claimed
}

func (c *Counters) cleanUp(left cleanup) {
	if !left.doubtful {
		c.tryCleanUp(&left)
	}
	for _, inc := range left.counted {
		left.add("set", inc.IDKey, idCounted, "px", inc.idMillis)
	}
	if len(left.marks) > 0 || len(left.claims) > 0 {
		c.pipe.Background(func(ctx context.Context) {
			c.pipe.RunOrLog(ctx, left.marks)
			c.deleteOwn(ctx, left.claims)
		})()
	}
}

// tryCleanUp makes one try, and leaves what needs another. A mark that keeps the
// claim's expiry costs Redis less, but needs the claim to be there, and Redis 6.
func (c *Counters) tryCleanUp(left *cleanup) {
	cmds := make([]*redispipe.Command, len(left.counted), len(left.counted)+len(left.marks))
	for i, inc := range left.counted {
		inc.setID.Load(redispipe.Repeatable, nil, inc.IDKey, append(inc.idArgs[:0], "set", &inc.IDKey, idCounted, "xx", "keepttl"))
		cmds[i] = &inc.setID
	}
	c.pipe.RunOnce(context.Background(), append(cmds, left.marks...))
	left.counted = slices.DeleteFunc(left.counted, func(inc *increment) bool { return inc.setID.Reply() != nil })
	if redispipe.FirstFailed(left.marks) == nil {
		left.marks = nil
	}
}

// deleteOwn deletes the keys that still hold the given values. A DEL whose
// reply is lost is not sent again: by then the key may be someone else's.
func (c *Counters) deleteOwn(ctx context.Context, values map[string]string) {
	var reads, deletes []*redispipe.Command
	for key := range values {
		reads = append(reads, redispipe.NewCommand(redispipe.Repeatable, "get", key))
	}
	c.pipe.RunOrLog(ctx, reads)
	for _, read := range reads {
		if read.Reply() == values[read.Key()] {
			deletes = append(deletes, redispipe.NewCommand(redispipe.Once, "del", read.Key()))
		}
	}
	c.pipe.RunOrLog(ctx, deletes)
}
