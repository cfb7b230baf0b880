package quota

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota/internal/redispipe"
)

// Without scripts, a write with an id takes three steps: claim the id, count,
// and mark the id with what came of it. The id's key holds one of these, or any
// other integer for an id that a script has counted.
const (
	idCounted     = "1"
	idUnsure      = "?"
	idClaimPrefix = "?" // followed by the claimant's token
)

// claimPatience is how long a write waits for another try of its id to end. A
// claim outlasts that only if its process has died or lost its connection.
const claimPatience = 3 * time.Second

var errStillClaimed = errors.New("still claimed")

func (t *tally) claimValue() string { return idClaimPrefix + strconv.FormatInt(t.token, 10) }

func unsureID(id string) error {
	return unknown(fmt.Errorf("an earlier try of event %q got no answer", id))
}

// claim decides for each write with an id whether it counts or only looks. It
// signs those that it cannot decide, and returns the rest.
func (s *RedisStore) claim(ctx context.Context, batch []*tally) (open []*tally) {
	if s.scripts {
		return batch
	}
	var claims []*redispipe.Command
	for _, t := range batch {
		if t.needsClaim() {
			claims = append(claims, redispipe.NewCommand(redispipe.Repeatable, "set", t.idKey, t.claimValue(), "nx", "px", t.idMillis))
		}
	}
	s.pipe.Run(ctx, claims)

	var tidy tidying
	open = make([]*tally, 0, len(batch))
	for _, t := range batch {
		if t.needsClaim() {
			c := claims[0]
			claims = claims[1:]
			t.mayHoldClaim = t.mayHoldClaim || c.Reply() != nil || c.Doubt() != nil
			if t.look = nil; c.Err() != nil {
				t.sign(Result{Err: refusalOf(c)})
				tidy.after(t)
				continue
			} else if c.Reply() == nil {
				t.look = s.lookAt(t)
			}
		}
		open = append(open, t)
	}
	s.tidyUp(tidy)
	return open
}

func (t *tally) needsClaim() bool { return t.ID != "" && (t.look != nil || !t.mayHoldClaim) }

func (s *RedisStore) lookAt(t *tally) []*redispipe.Command {
	look := []*redispipe.Command{
		redispipe.NewCommand(redispipe.Repeatable, "get", t.idKey),
		readCounter(redispipe.Repeatable|redispipe.Follows, t.key),
	}
	if s.waits {
		// The first try may not have reached the replicas. WAIT covers only what
		// came before this connection's last write, so make one that is harmless.
		const traits = redispipe.Repeatable | redispipe.Follows | redispipe.Durable
		look = append(look, redispipe.NewCommand(traits, "set", s.keys.touch(t.User), 1, "px", 1000))
	}
	return look
}

// lookResult returns errStillClaimed for a write that must try again.
func (t *tally) lookResult() Result {
	if err := firstRefusal(t.look...); err != nil {
		return Result{Err: err}
	}
	switch state, exists := t.look[0].Reply().(string); {
	case state == t.claimValue(): // placed by a try whose reply was lost
		t.look = nil
		return Result{Err: errStillClaimed}
	case state == idUnsure:
		return Result{Err: unsureID(t.ID)}
	case strings.HasPrefix(state, idClaimPrefix):
		t.ticket.Spend() // a caller who leaves now must hear that it may have counted
		return Result{Err: errStillClaimed}
	case !exists:
		return Result{Err: errStillClaimed}
	}
	if err := failureOf(t.look[len(t.look)-1]); err != nil {
		return Result{Err: err}
	}
	total, err := usageOf(t.look[1])
	return Result{Total: total, Duplicate: err == nil, Err: err}
}

// giveUp signs writes whose id has stayed claimed.
func (s *RedisStore) giveUp(batch []*tally) {
	var tidy tidying
	for _, t := range batch {
		t.sign(Result{Err: unsureID(t.ID)})
		tidy.release(t)
	}
	s.tidyUp(tidy)
}

// A tidying is what is left to do after plain writes have been signed.
type tidying struct {
	marks    []*redispipe.Command
	doubtful bool              // the server may be gone, so no caller should wait for it
	claims   map[string]string // to release, by key
}

func (td *tidying) after(t *tally) {
	err := t.result.Err
	inDoubt := errors.Is(err, ErrOutcomeUnknown)
	switch {
	case t.ID == "":
	case t.look != nil, err != nil && !inDoubt:
		td.release(t)
	case t.files.Err() == nil && t.bytes.Err() == nil:
		td.mark(t, idCounted)
	default:
		td.mark(t, idUnsure)
		td.doubtful = true
	}
	if t.HoldID != "" && err == nil {
		td.marks = append(td.marks, redispipe.NewCommand(redispipe.Repeatable, "hdel", t.holdsKey, t.HoldID))
	}
}

func (td *tidying) mark(t *tally, state string) {
	td.marks = append(td.marks, redispipe.NewCommand(redispipe.Repeatable, "set", t.idKey, state, "px", t.idMillis))
}

func (td *tidying) release(t *tally) {
	if !t.mayHoldClaim {
		return
	}
	if td.claims == nil {
		td.claims = map[string]string{}
	}
	td.claims[t.idKey] = t.claimValue()
}

func (s *RedisStore) tidyUp(td tidying) {
	if !td.doubtful {
		s.insist(td.marks...)
		td.marks = nil
	}
	if len(td.marks) > 0 || len(td.claims) > 0 {
		s.pipe.Errand(func(ctx context.Context) {
			s.pipe.Run(ctx, td.marks)
			if c := redispipe.FirstFailed(td.marks); c != nil {
				s.logUntidy(c)
			}
			s.deleteOwn(ctx, td.claims)
		})()
	}
}

// deleteOwn deletes the keys that still hold the given values. A DEL whose
// reply is lost is not sent again: by then the key may be someone else's.
func (s *RedisStore) deleteOwn(ctx context.Context, values map[string]string) {
	var reads, deletes []*redispipe.Command
	for key := range values {
		reads = append(reads, redispipe.NewCommand(redispipe.Repeatable, "get", key))
	}
	s.pipe.Run(ctx, reads)
	for _, c := range reads {
		if c.Reply() == values[c.Key()] {
			deletes = append(deletes, redispipe.NewCommand(redispipe.Once, "del", c.Key()))
		}
	}
	s.pipe.Run(ctx, deletes)
	if c := redispipe.FirstFailed(append(reads, deletes...)); c != nil {
		s.logUntidy(c)
	}
}
