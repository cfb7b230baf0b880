// Package pipeline_test runs the command between real databases, Debezium or Canal, Kafka and Redis.
// .ci/pipeline installs them and runs these tests, which are otherwise skipped.
package pipeline_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/pipelinetest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/sqltest"
)

const (
	exitDone   = 0
	exitFailed = 1
	exitFound  = 3
)

var (
	today     = quota.DayOf(time.Now().UTC())
	yesterday = today.AddDays(-1)
)

type counters = map[quota.Key]quota.Usage

func annHas(day quota.Day, files, bytes int64) counters {
	return counters{{User: "ann", Day: day}: {Files: files, Bytes: bytes}}
}

// A site is the command with a Redis of its own.
type site struct {
	pipelinetest.Command
	redis *redistest.Server
}

func newSite(t testing.TB, command pipelinetest.Command, flags ...string) site {
	redis := redistest.Start(t)
	return site{command.With(t, append(flags, "--store=redis://"+redis.Addr)...), redis}
}

func awaitCounters(command pipelinetest.Command, consumer *pipelinetest.Process, want counters) {
	consumer.Await("the counters are right", func() error {
		if got := command.Counters(); !maps.Equal(got, want) {
			return fmt.Errorf("they are %v, and not %v", got, want)
		}
		return nil
	})
}

type consumerStatus struct {
	CountedUpTo time.Time `json:"counted_up_to"`
	Offsets     map[int32]int64
}

func statusOf(command pipelinetest.Command) (consumerStatus, error) {
	var status struct{ Consumers []consumerStatus }
	_, stdout, stderr := command.Run("status", "--json")
	if err := json.Unmarshal([]byte(stdout), &status); err != nil || len(status.Consumers) != 1 {
		return consumerStatus{}, errors.New(stdout + stderr)
	}
	return status.Consumers[0], nil
}

// awaitTheRecord waits until the store's record has passed the present.
func awaitTheRecord(command pipelinetest.Command, consumer *pipelinetest.Process) {
	now := time.Now()
	consumer.Await("the record passes the present", func() error {
		status, err := statusOf(command)
		if err == nil && status.CountedUpTo.Before(now) {
			return fmt.Errorf("it is at %v", status.CountedUpTo)
		}
		return err
	})
}

func stop(t testing.TB, consumer *pipelinetest.Process, status int) {
	t.Helper()
	require.Equal(t, status, consumer.End(syscall.SIGTERM).ExitCode())
}

func createFiles(db *sqltest.Server, name string) {
	const columns = " (id BIGINT PRIMARY KEY, owner VARCHAR(20), size BIGINT DEFAULT 7, created_at %[1]s, deleted_at %[1]s NULL)"
	if strings.HasPrefix(db.URL, "mysql") {
		db.Exec("CREATE TABLE " + name + fmt.Sprintf(columns, "DATETIME"))
		return
	}
	db.Exec("CREATE TABLE "+name+fmt.Sprintf(columns, "TIMESTAMP"), "ALTER TABLE "+name+" REPLICA IDENTITY FULL")
}

func insert(table string, id int, owner string, size int64, day quota.Day) string {
	return fmt.Sprintf("INSERT INTO %s VALUES (%d, '%s', %d, '%s 10:07:30', NULL)", table, id, owner, size, day)
}

// liveFiles sums a table by the day of the upload, apart from the command's own query.
func liveFiles(t testing.TB, db *sqltest.Server, table string) counters {
	rows, err := db.DB.Query("SELECT owner, CAST(CAST(created_at AS DATE) AS CHAR(10)), size FROM " + table + " WHERE deleted_at IS NULL")
	require.NoError(t, err)
	defer rows.Close()
	sums := counters{}
	for rows.Next() {
		var (
			key  quota.Key
			day  string
			size int64
		)
		require.NoError(t, rows.Scan(&key.User, &day, &size))
		require.NoError(t, key.Day.UnmarshalText([]byte(day)))
		sums[key] = quota.Usage{Files: sums[key].Files + 1, Bytes: sums[key].Bytes + size}
	}
	require.NoError(t, rows.Err())
	return sums
}
