package upgrade_test

import (
	"bytes"
	"compress/gzip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/kafkatest"
	"github.com/quota/quota/internal/testing/quotatest"
)

func TestWhatItCountedDoesNotCountAgain(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		source, folder := old.prepare(t), t.TempDir()
		var packed bytes.Buffer
		packer := gzip.NewWriter(&packed)
		_, err := packer.Write([]byte("user\tday\tbytes\nno-id\t2026-03-01\t5\nno-id\t2026-03-01\t5\n"))
		require.NoError(t, err)
		require.NoError(t, packer.Close())
		require.NoError(t, os.WriteFile(filepath.Join(folder, "rows.tsv.gz"), packed.Bytes(), 0o600))

		feed := func(t *testing.T, r release, s store) {
			r.quota(t, s, "ingest", filepath.Join(source, "examples/uploads.csv"), filepath.Join(folder, "rows.tsv.gz"))
			for _, tool := range []string{"canal", "debezium", "maxwell"} {
				r.quota(t, s, "ingest", "--table=media.files", filepath.Join(source, "ingest/testdata", tool+".jsonl"))
			}
			pipe := r.command("quota", "ingest", "-", "--store", s.url)
			pipe.Stdin = strings.NewReader(`{"id":"1","user":"piped","day":"2026-03-01","bytes":9}` + "\n")
			run(t, pipe)
			r.quota(t, s, "add", "added", "--id=1", "--at=2026-03-01")
			r.service(t, "post", s)
		}
		onEachStore(t, func(t *testing.T, s store) {
			feed(t, old, s)
			want := old.counters(t, s)
			require.Subset(t, want, []string{"no-id,2026-03-01,2,10", "piped,2026-03-01,1,9", "added,2026-03-01,1,0", "web,2026-03-01,1,5"})
			feed(t, current, s)
			assert.Equal(t, want, current.counters(t, s))
		})
	})
}

func TestItsConsumerGroupGoesOn(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		onEachStore(t, func(t *testing.T, s store) {
			broker := kafkatest.Start(t)
			consume := func(r release, parameters string) {
				consumer := r.command("quota", "ingest", "--store", s.url, "kafka://"+broker.ListenAddrs()[0]+"/"+kafkatest.Topic+parameters)
				consumer.Stderr = t.Output()
				require.NoError(t, consumer.Start())
				broker.AwaitCommits()
				require.NoError(t, consumer.Process.Signal(syscall.SIGTERM))
				require.NoError(t, consumer.Wait())
			}
			broker.Upload(200)
			consume(old, "")
			broker.Upload(200)
			consume(current, "")

			// With the offsets gone and the record passed over, only the ids keep the messages from counting again.
			_, err := (&kmsg.DeleteGroupsRequest{Groups: []string{"quota"}}).RequestWith(t.Context(), broker.Producer)
			require.NoError(t, err)
			require.Zero(t, broker.Committed())
			consume(current, "?since=2020-01-01T00:00:00Z")

			totals := map[string]quota.Usage{}
			counters, _ := quotatest.Contents(t, open(t, s))
			for key, usage := range counters {
				totals[key.User] = usage
			}
			assert.Equal(t, broker.Want, totals)
		})
	})
}
