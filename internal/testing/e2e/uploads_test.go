package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
)

// The hosts of the race go through these times together, each on a clock that
// is a little off. Leases last 5 minutes, so some lapse between two of them.
var uploadRounds = []string{
	"2026-01-30 23:50:00", "2026-01-30 23:58:00", "2026-01-30 23:59:59", "2026-01-31 00:02:00", "2026-01-31 00:10:00",
	"2026-01-31 23:50:00", "2026-01-31 23:58:00", "2026-01-31 23:59:59", "2026-02-01 00:02:00", "2026-02-01 00:10:00",
}

const (
	uploadHosts = 3
	uploadUsers = 160
	uploadLimit = 100
)

var uploadLimits = []quota.Limit{
	quota.MaxBytes(uploadLimit), quota.MaxBytes(uploadLimit).Over(2), quota.MaxBytes(uploadLimit).PerMonth(),
	quota.MaxBytes(uploadLimit).Stored(0, quota.DayOf(time.Date(2026, 1, 29, 0, 0, 0, 0, time.UTC))),
}

// An uploadHost is one process of the race.
type uploadHost struct {
	*testing.T
	*quota.Client
	rdb  *redis.Client
	name string
}

// An openUpload has room for size bytes.
type openUpload struct {
	*quota.Reservation
	user string
	size int64
}

func newUploadHost(t *testing.T, addr string, scripts bool, clock *clocktest.Clock) uploadHost {
	rdb := redistest.Dial(t, &redis.Options{Addr: addr})
	store := quotatest.RedisStore(t, rdb, quota.RedisOptions{Scripts: scripts, TTL: 32 * 24 * time.Hour, RetryFor: time.Minute})
	client, err := quota.New(store, &quota.Options{Now: clock.Now, Limits: func(_ context.Context, user string) ([]quota.Limit, error) {
		n, err := strconv.Atoi(user)
		return []quota.Limit{uploadLimits[n%len(uploadLimits)]}, err
	}})
	require.NoError(t, err)
	return uploadHost{T: t, Client: client, rdb: rdb}
}

func (h uploadHost) granted(err error) bool {
	return !errors.Is(err, quota.ErrOverLimit) && assert.NoError(h, err)
}

// finish commits only what is surely granted: it asks again for u's room, or
// for more. An upload that is refused is left to lapse.
func (h uploadHost) finish(u openUpload) (committed bool) {
	var err error
	if rand.N(2) == 0 && !u.Until().IsZero() {
		err = u.Extend(h.Context())
	} else {
		u.size += rand.Int64N(30)
		err = u.Resize(h.Context(), quota.Usage{Files: 1, Bytes: u.size})
	}
	if !h.granted(err) {
		return false
	}
	_, err = u.Commit(h.Context(), quota.Usage{Files: 1, Bytes: u.size})
	return assert.NoError(h, err) && assert.NoError(h, h.rdb.IncrBy(h.Context(), "granted:"+u.user, u.size).Err())
}

// finishNamed takes over an upload that any host has begun.
func (h uploadHost) finishNamed(user string) {
	id, err := h.rdb.LPop(h.Context(), "open:"+user).Result()
	if errors.Is(err, redis.Nil) || !assert.NoError(h, err) {
		return
	}
	u := openUpload{user: user}
	_, _ = fmt.Sscan(id, &u.size) // the id starts with it
	if u.Reservation, err = h.Resume(h.Context(), user, id); !assert.NoError(h, err) || !h.finish(u) {
		return
	}
	if again, err := h.Resume(h.Context(), user, id); assert.NoError(h, err) {
		assert.True(h, again.CommitAs(h.Context(), "", quota.Usage{Files: 1, Bytes: u.size}).Duplicate)
	}
}

// play is one user's round, and returns the uploads that stay open.
func (h uploadHost) play(user string, open []openUpload) (still []openUpload) {
	h.finishNamed(user)
	size := 1 + rand.Int64N(25)
	want, id := quota.Usage{Files: 1, Bytes: size}, fmt.Sprintf("%d %s/%x.jpg", size, h.name, rand.Uint64())
	if r, err := h.Reserve(h.Context(), user, want); h.granted(err) {
		open = append(open, openUpload{r, user, size})
	}
	if _, err := h.ReserveAs(h.Context(), user, id, want, 0); h.granted(err) {
		_, err := h.ReserveAs(h.Context(), user, id, want, 0)
		assert.NoError(h, err, "a repeat needs no more room")
		assert.NoError(h, h.rdb.RPush(h.Context(), "open:"+user, id).Err())
	}
	for _, u := range open {
		if rand.N(3) == 0 {
			still = append(still, u)
		} else {
			h.finish(u)
		}
	}
	return still
}

func raceAsUploadHost(t *testing.T, arg string) {
	var (
		addr    string
		scripts bool
		number  int
	)
	_, err := fmt.Sscan(arg, &addr, &scripts, &number)
	require.NoError(t, err)
	clock := clocktest.New()
	h, open := newUploadHost(t, addr, scripts, clock), make([][]openUpload, uploadUsers)
	h.name = strconv.Itoa(number)
	for round, text := range uploadRounds {
		at, err := time.Parse(time.DateTime, text)
		require.NoError(t, err)
		clock.Advance(at.Add(time.Duration(number-1) * 3 * time.Second).Sub(clock.Now()))
		var users sync.WaitGroup
		for user := range uploadUsers {
			// Users join late, so that some still have room at each midnight.
			if round >= user/len(uploadLimits)%8 {
				users.Go(func() { open[user] = h.play(strconv.Itoa(user), open[user]) })
			}
		}
		users.Wait()
		require.NoError(t, h.rdb.Incr(t.Context(), "rounds").Err())
		servertest.Await(t, "the other hosts", func() error {
			if done, err := h.rdb.Get(t.Context(), "rounds").Int(); done < (round+1)*uploadHosts {
				return fmt.Errorf("%d rounds are done: %w", done, err)
			}
			return nil
		})
	}
}

func TestProcessesRaceAcrossMidnightAndTheEndOfAMonth(t *testing.T) {
	if arg, isChild := childtest.Arg(); isChild {
		raceAsUploadHost(t, arg)
		return
	}
	for _, scripts := range []bool{false, true} {
		server := redistest.Start(t)
		var children []*childtest.Child
		for number := range uploadHosts {
			children = append(children, childtest.Start(t, fmt.Sprint(server.Addr, " ", scripts, " ", number)))
		}
		for _, child := range children {
			var output []string
			for child.Output.Scan() {
				output = append(output, child.Output.Text())
			}
			require.Contains(t, output, "PASS")
		}

		h, full := newUploadHost(t, server.Addr, scripts, clocktest.New()), 0
		first := quota.DayOf(time.Date(2026, 1, 30, 0, 0, 0, 0, time.UTC))
		for n := range uploadUsers {
			days, err := h.Range(t.Context(), strconv.Itoa(n), first, first.AddDays(2))
			require.NoError(t, err)
			a, b, c := days[0].Bytes, days[1].Bytes, days[2].Bytes
			granted, _ := h.rdb.Get(t.Context(), "granted:"+strconv.Itoa(n)).Int64() // zero if nothing was
			assert.Equal(t, granted, a+b+c)
			most := []int64{max(a, b, c), max(a+b, b+c), max(a+b, c), a + b + c}[n%len(uploadLimits)]
			assert.LessOrEqual(t, most, int64(uploadLimit), "scripts %t, %s: %v", scripts, uploadLimits[n%len(uploadLimits)], days)
			if most > uploadLimit*3/4 {
				full++
			}
		}
		assert.Greater(t, full, uploadUsers/4, "too few users came near their limit to prove anything")
	}
}

// The first release takes a field that it cannot parse for damage, and then
// refuses all of the user's reservations.
func TestANamedHoldHasTheFormatOfVersion1(t *testing.T) {
	server := redistest.Start(t)
	h := newUploadHost(t, server.Addr, false, clocktest.New())
	_, err := h.ReserveAs(t.Context(), "0", "a key/with {all} sorts\r\n", quota.Usage{Files: 1, Bytes: 60}, time.Hour)
	require.NoError(t, err)
	holds := server.Admin.HGetAll(t.Context(), "{0}:holds").Val()
	require.Len(t, holds, 1)
	for id, hold := range holds {
		assert.Regexp(t, "^[A-Z0-9]+$", id)
		assert.Equal(t, id+" 2026-03-01 1 60 1772370000000", hold)
	}
}

func TestANamedUploadMovesWithTheLead(t *testing.T) {
	server := redistest.Start(t)
	level, err := leveldbstore.Open(t.TempDir(), nil)
	require.NoError(t, err)
	remote, err := quota.NewRedisStore(server.Client(), nil)
	require.NoError(t, err)
	sw, err := quota.NewSwitch(level, remote, quota.Both, &quota.SwitchOptions{Settle: time.Millisecond, Timeout: time.Minute, Logger: quotatest.Quiet})
	require.NoError(t, err)
	client, err := quota.New(sw, &quota.Options{Now: clocktest.New().Now, Limits: quotatest.Limits(uploadLimits[0])})
	require.NoError(t, err)
	defer client.Close()

	ctx, want := t.Context(), quota.Usage{Files: 1, Bytes: 60}
	_, err = client.ReserveAs(ctx, "u", "a b/c", want, time.Hour)
	require.NoError(t, err)
	commit := func() {
		allowances, err := client.Remaining(ctx, "u")
		require.NoError(t, err)
		assert.EqualValues(t, 40, allowances[0].Left)
		r, err := client.Resume(ctx, "u", "a b/c")
		require.NoError(t, err)
		total, err := r.Commit(ctx, want)
		require.NoError(t, err)
		assert.Equal(t, want, total)
	}
	require.NoError(t, sw.SetMode(quota.BothRedisFirst))
	commit()
	for _, mode := range []quota.Mode{quota.Both, quota.BothRedisFirst, quota.RedisOnly} {
		require.NoError(t, sw.SetMode(mode))
		_, err = client.ReserveAs(ctx, "u", "a b/c", quota.Usage{}, 0)
		require.ErrorIs(t, err, quota.ErrIDUsed, mode)
	}
	marker := server.Admin.Keys(ctx, "{u}:e:upload-committed:*").Val()
	require.NotEmpty(t, marker)
	assert.Greater(t, server.Admin.TTL(ctx, marker[0]).Val(), 23*time.Hour)
	commit()
}

func TestANamedReservationSurvivesALostReply(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		s, proxy, server := quotatest.ThroughAProxy(t, opts, quota.MaxBytes(2500))
		for i, command := range []string{"hvals", "set", "hincrby", "evalsha", "hset", "hdel"} {
			user := strconv.Itoa(i)
			proxy.LoseReplyTo(command)
			for range 2 {
				_, err := s.ReserveAs(t.Context(), user, "id", upload, 0)
				require.NoError(t, err, command)
			}
			proxy.Heal()
			allowances, err := s.Remaining(t.Context(), user)
			require.NoError(t, err)
			assert.Equal(t, quota.Allowance{Limit: quota.MaxBytes(2500), Held: 1000, Left: 1500}, allowances[0], command)
		}
		quotatest.AwaitExpiries(t, server)
	})
}
