package upgrade_test

import (
	"bufio"
	"fmt"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/quotatest"
)

// A racer is a running service that takes a user's name, and answers with the
// uploads that it was granted.
type racer struct {
	users   io.Writer
	answers *bufio.Reader
	granted int64
}

func startRacer(t *testing.T, r release, s store) *racer {
	service := r.command("service", "race", s.arg)
	service.Stderr = t.Output()
	users, err := service.StdinPipe()
	require.NoError(t, err)
	answers, err := service.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, service.Start())
	t.Cleanup(func() {
		assert.NoError(t, users.Close())
		assert.NoError(t, service.Wait())
	})
	return &racer{users: users, answers: bufio.NewReader(answers)}
}

func TestBothReleasesShareOneRedisUnderLoad(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		const limit, callers, writes = 100, 16, 160 // as in the service
		onRedis(t, func(t *testing.T, s store) {
			client := quotatest.On(t, open(t, s))
			require.NoError(t, client.Check(t.Context()))
			racers := []*racer{startRacer(t, old, s), startRacer(t, current, s)}

			for _, user := range quotatest.Users(50) {
				for _, r := range racers {
					fmt.Fprintln(r.users, user)
				}
				var granted int64
				for _, r := range racers {
					var n int64
					_, err := fmt.Fscanln(r.answers, &n)
					require.NoError(t, err)
					granted, r.granted = granted+n, r.granted+n
				}
				require.LessOrEqual(t, granted, int64(limit))
				require.Greater(t, granted, int64(limit-2*callers), "only racers for the last of the room can be refused")
				require.Equal(t, quotatest.Uploads(granted), client.MustGet(user))
				require.Equal(t, quotatest.Uploads(2*writes), client.MustGet("added:"+user))
				require.Equal(t, quotatest.Uploads(writes), client.MustGet("events:"+user))
			}
			for _, r := range racers {
				assert.Positive(t, r.granted)
			}
			quotatest.AwaitExpiries(t, s.server)
			assert.Equal(t, current.counters(t, s), old.counters(t, s))
		})
	})
}
