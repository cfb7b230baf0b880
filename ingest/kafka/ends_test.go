package kafka

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/progress"
	"github.com/quota/quota/internal/testing/servertest"
)

func TestAPartitionIsQuietAfterTenSecondsAtOneEnd(t *testing.T) {
	p := &position{next: kgo.EpochOffset{Offset: 7}}
	look := func(second int, end int64, known bool) time.Time {
		p.look(end, known, march(1).Add(time.Duration(second)*time.Second), time.Time{})
		return p.quiet
	}
	assert.Zero(t, look(0, 7, true))
	assert.Zero(t, look(9, 7, true))
	assert.Zero(t, look(10, 0, false), "the broker is down, so the connector may hold changes back")
	assert.Zero(t, look(11, 7, true))
	assert.Zero(t, look(20, 8, true))
	p.next.Offset = 8
	assert.Zero(t, look(22, 8, true))
	assert.Equal(t, march(1).Add(32*time.Second), look(32, 8, true))
	assert.Equal(t, march(1).Add(32*time.Second), look(40, 9, true))
}

func TestAHeartbeatHoldsForAPartitionOnceItsEndIsReached(t *testing.T) {
	p := &position{next: kgo.EpochOffset{Offset: 7}}
	p.look(9, true, march(2), march(1))
	p.look(12, true, march(3), march(2))
	assert.Zero(t, p.signs.Through)
	p.next.Offset = 9
	p.look(15, true, march(4), march(3))
	assert.Equal(t, march(1), p.signs.Through)
}

func TestAHeartbeatInOnePartitionSpeaksForAllConsumers(t *testing.T) {
	t.Parallel()
	for _, heartbeat := range []string{
		`{"database":"media","table":"heartbeat","type":"update","ts":%d,"data":{"id":1}}`,
		`{"ts_ms":%d000}`,
		`{"type":"MHEARTBEAT","isDdl":false,"es":%d000}`,
	} {
		b, store := newBroker(t), newStore(t)
		for range 2 {
			start(t, b.ListenAddrs(), store, ingest.Options{Tables: []string{"files"}}, Options{})
		}
		b.Send(time.Now(), []byte(`{"database":"media","table":"files","type":"insert","ts":1772359200,"data":{"id":1,"user_id":1,"size":9}}`))
		b.Send(time.Now(), fmt.Appendf(nil, heartbeat, march(5).Unix()))
		servertest.Await(t, "every partition to pass the heartbeat", func() error {
			if upTo := b.awaitRecord(store).CountedUpTo(); !upTo.Equal(march(5)) {
				return fmt.Errorf("they are at %v", upTo)
			}
			return nil
		})
	}
}

func TestTheRecordSaysWhatATableCannotTell(t *testing.T) {
	t.Parallel()
	b, store := newBroker(t), newStore(t)
	c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	seenAfter := func(day int, verb, row, old string) progress.Seen {
		b.Send(time.Now(), fmt.Appendf(nil, `{"database":"media","table":"files","type":%q,"ts":%d,"data":{"user_id":1,%s},"old":{%s}}`, verb, march(day).Unix(), row, old))
		return b.awaitRecord(store).Seen
	}
	assert.Zero(t, seenAfter(1, "insert", `"size":1,"name":"a","deleted_at":null`, ""))
	assert.Zero(t, seenAfter(2, "update", `"size":1,"name":"b","deleted_at":null`, `"name":"a"`))
	assert.Zero(t, seenAfter(3, "update", `"size":1,"deleted_at":"2026-03-03"`, `"deleted_at":null`))
	assert.Equal(t, progress.Seen{Rewrite: march(4)}, seenAfter(4, "update", `"size":2,"deleted_at":null`, `"size":1`))
	assert.Equal(t, progress.Seen{Rewrite: march(4), HardDelete: march(5)}, seenAfter(5, "delete", `"size":1,"deleted_at":"2026-03-03"`, ""))
	require.NoError(t, c.stop())
}
