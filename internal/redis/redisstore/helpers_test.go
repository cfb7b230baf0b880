package redisstore

import (
	"crypto/sha256"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/testing/redistest"
)

// plainKeys have an x for each day after the epoch, as "u_" and "u_x". They cannot be scanned.
type plainKeys struct{ Layout }

func (plainKeys) Named(user string, kind Kind, name string) string { return user + string(kind) + name }

func (plainKeys) Dated(key driver.Key, kind Kind) string {
	return key.User + string(kind) + strings.Repeat("x", max(0, int(key.Day-driver.Epoch)))
}

func (plainKeys) Shared(name string) string { return name }

const counterOfU = "u_"

var (
	keyOfU = driver.Key{User: "u", Day: driver.Epoch}
	upload = driver.Usage{Files: 1, Bytes: 1}
)

func open(t *testing.T, rdb redis.UniversalClient, scripts bool, opts redispipe.Options) *Store {
	opts.Logger = slog.New(slog.DiscardHandler)
	s := New(&redisexpiry.Keeper{Pipe: redispipe.New(goredis.Wrap(rdb), opts)}, Options{Keys: plainKeys{}, TTL: time.Hour, Scripts: scripts})
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

func start(t *testing.T) (*Store, *redistest.Server) {
	server := redistest.Start(t)
	return open(t, server.Client(), false, redispipe.Options{}), server
}

func inBothModes(t *testing.T, test func(*testing.T, *Store, *redistest.Server)) {
	for _, scripts := range []bool{false, true} {
		t.Run(fmt.Sprint("scripts=", scripts), func(t *testing.T) {
			server := redistest.Start(t)
			test(t, open(t, server.Client(), scripts, redispipe.Options{}), server)
		})
	}
}

// inBothForms passes test a write with an id of each form.
func inBothForms(t *testing.T, test func(*testing.T, driver.Write)) {
	for name, id := range map[string]string{"key": "event", "set": compact(0).ID} {
		t.Run(name, func(t *testing.T) { test(t, driver.Write{Key: keyOfU, Delta: upload, ID: id}) })
	}
}

func compact(n int) driver.UserID {
	digest := sha256.Sum256([]byte(strconv.Itoa(n)))
	return driver.UserID{User: "u", ID: compactid.New(1, digest[:]).String()}
}

// uploads returns writes of one byte, with the compact ids from first up to end.
func uploads(first, end int) (writes []driver.Write) {
	for n := first; n < end; n++ {
		writes = append(writes, driver.Write{Key: keyOfU, ID: compact(n).ID, Delta: upload})
	}
	return writes
}

func usageOn(t *testing.T, server *redistest.Server) driver.Usage {
	usage, err := parseUsage(counterOfU, server.Admin.HMGet(t.Context(), counterOfU, FilesField, BytesField).Val())
	assert.NoError(t, err)
	return usage
}
