package upgrade_test

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/quotatest"
)

// An uploader is a running testdata/uploader.
type uploader struct {
	*testing.T
	jobs    io.Writer
	answers *bufio.Reader
	stop    func()
}

func startUploader(t *testing.T, r release, s store) uploader {
	r.prepare(t)
	program := r.command("uploader", s.arg)
	program.Stderr = t.Output()
	jobs, err := program.StdinPipe()
	require.NoError(t, err)
	answers, err := program.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, program.Start())
	stop := sync.OnceFunc(func() { assert.NoError(t, cmp.Or(jobs.Close(), program.Wait())) })
	t.Cleanup(stop)
	return uploader{t, jobs, bufio.NewReader(answers), stop}
}

func (u uploader) answer() string {
	line, err := u.answers.ReadString('\n')
	require.NoError(u, err)
	return strings.TrimSpace(line)
}

func (u uploader) expect(want, job, user, id string) {
	u.Helper()
	fmt.Fprintln(u.jobs, job, user, id)
	require.Equal(u, want, u.answer(), "%s %s %s", job, user, id)
}

func TestEachReleaseFinishesWhatTheOtherReserved(t *testing.T) {
	onRedis(t, func(t *testing.T, s store) {
		older, newer := startUploader(t, second, s), startUploader(t, current, s)
		for i, pair := range [][2]uploader{{older, newer}, {newer, older}} {
			for _, id := range []string{"photo.jpg", "~q1-report-2026-pdf", strings.Repeat("long", 100)} {
				a, b, user := pair[0], pair[1], fmt.Sprintf("%d-%d", i, len(id))
				a.expect("granted", "reserve", user, id)
				b.expect("granted", "reserve", user, id)
				b.expect("0 used, 1 held", "standing", user, "-")
				b.expect("<nil>", "release", user, id)
				a.expect("0 used, 0 held", "standing", user, "-")

				a.expect("granted", "reserve", user, id)
				b.expect("counted", "commit", user, id)
				a.expect("used", "reserve", user, id)
				a.expect("duplicate", "commit", user, id)
				a.expect("1 used, 0 held", "standing", user, "-")
			}
		}
		quotatest.AwaitExpiries(t, s.server)
	})
}

func TestNamedReservationsOfBothReleasesRaceForOneLimit(t *testing.T) {
	const limit, callers = 100, 16 // as in the uploader
	onRedis(t, func(t *testing.T, s store) {
		racers := []uploader{startUploader(t, second, s), startUploader(t, current, s)}
		for _, user := range quotatest.Users(20) {
			for i, r := range racers {
				fmt.Fprintln(r.jobs, "race", user, fmt.Sprint("racer", i, "-"))
			}
			granted := 0
			for _, r := range racers {
				n, err := strconv.Atoi(r.answer())
				require.NoError(t, err)
				granted += n
			}
			require.LessOrEqual(t, granted, limit)
			require.Greater(t, granted, limit-4*callers, "only racers for the last of the room can be refused")

			var used, held int
			fmt.Fprintln(racers[0].jobs, "standing", user, "-")
			_, err := fmt.Sscanf(racers[0].answer(), "%d used, %d held", &used, &held)
			require.NoError(t, err)
			require.Equal(t, granted, used+held)
		}
	})
}

func TestTheNamedUploadsInALevelDBOfTheSecondReleaseGoOn(t *testing.T) {
	s := levelDB(t)
	older := startUploader(t, second, s)
	for id := range 50 {
		older.expect("granted", "reserve", "u", strconv.Itoa(id))
	}
	older.expect("counted", "commit", "u", "0")
	older.stop()

	newer := startUploader(t, current, s)
	newer.expect("used", "reserve", "u", "0")
	newer.expect("counted", "commit", "u", "1")
	newer.expect("granted", "reserve", "u", "new")
	newer.expect("counted", "commit", "u", "2")
	newer.expect("3 used, 48 held", "standing", "u", "-")
}
