package pipeline_test

import (
	"bufio"
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/progress"
	"github.com/quota/quota/internal/testing/pipelinetest"
	"github.com/quota/quota/internal/testing/quotatest"
)

var benchEvents = flag.Int("events", 1_000_000, "how many changes the benchmark counts")

// debeziumInsert is what the connector sends without schemas. It takes an id, a user, a
// size, and the time in milliseconds.
const debeziumInsert = `{"before":null,"after":{"id":%[1]d,"owner":"%[2]d","size":%[3]d,"created_at":%[4]d,"deleted_at":null},` +
	`"source":{"version":"3.6.1.Final","connector":"mysql","name":"server0","ts_ms":%[4]d,"snapshot":null,"db":"media","sequence":null,` +
	`"ts_us":%[4]d670,"ts_ns":%[4]d670000,"table":"files","server_id":1,"gtid":"c90f0863-004f-11f2-a108-02fc00000001:%[1]d",` +
	`"file":"binlog.000001","pos":1%[1]d,"row":0,"thread":9,"query":null},"transaction":null,"op":"c","ts_ms":%[4]d,"ts_us":%[4]d911,"ts_ns":%[4]d911386}`

var debeziumHeaders = []kgo.RecordHeader{
	{Key: "__debezium.context.connectorLogicalName", Value: []byte("server0")},
	{Key: "__debezium.context.taskId", Value: []byte("0")},
	{Key: "__debezium.context.connectorName", Value: []byte("mysql")},
	{Key: "__debezium.context.runId", Value: []byte("01a2accb-59aa-7121-9028-adfe653e58f9")},
}

// BenchmarkConsumer counts the same changes from a file and from a topic in turn, each into
// an empty Redis, and reports the medians.
func BenchmarkConsumer(b *testing.B) {
	command, kafka := pipelinetest.Build(b), pipelinetest.StartKafka(b)
	for _, users := range []int{10_000, 1_000_000} {
		name := strconv.Itoa(users) + "-users"
		b.Run(name, func(b *testing.B) {
			topic, file := kafka.CreateTopic(b, name, 6, nil), filepath.Join(b.TempDir(), "changes")
			total, events := produce(b, topic, file, users), float64(*benchEvents)
			figures := map[string][]float64{}
			for turn := 0; b.Loop(); turn++ {
				fromFile, fromTopic := measure(b, command, file, total), measure(b, command, topic.URL(strconv.Itoa(turn)), total)
				for unit, value := range map[string]float64{
					"x-cpu": fromTopic.cpu / fromFile.cpu, "µs/event": fromTopic.cpu / events * 1e6, "file-µs/event": fromFile.cpu / events * 1e6,
					"redis-µs/event": fromTopic.redisCPU / events * 1e6, "events/s": events / fromTopic.seconds, "peak-MiB": fromTopic.peakMiB,
				} {
					figures[unit] = append(figures[unit], value)
				}
			}
			b.ReportMetric(0, "ns/op")
			for unit, values := range figures {
				b.ReportMetric(slices.Sorted(slices.Values(values))[len(values)/2], unit)
			}
		})
	}
}

func produce(b *testing.B, topic *pipelinetest.Topic, path string, users int) (total quota.Usage) {
	file, err := os.Create(path)
	require.NoError(b, err)
	defer file.Close()
	lines, random := bufio.NewWriter(file), rand.New(rand.NewPCG(1, 2))
	producer := topic.Client(kgo.ProducerBatchCompression(kgo.NoCompression()))
	for id := range *benchEvents {
		size := 1000 + random.Int64N(5_000_000)
		value := fmt.Appendf(nil, debeziumInsert, id, 10_000_000+random.IntN(users), size, today.Start(time.UTC).UnixMilli()+int64(id))
		fmt.Fprintf(lines, "%s\n", value)
		record := &kgo.Record{Key: fmt.Appendf(nil, `{"id":%d}`, id), Value: value, Headers: debeziumHeaders}
		producer.Produce(b.Context(), record, func(_ *kgo.Record, err error) { assert.NoError(b, err) })
		total = quota.Usage{Files: total.Files + 1, Bytes: total.Bytes + size}
	}
	require.NoError(b, producer.Flush(b.Context()))
	require.NoError(b, lines.Flush())
	return total
}

type cost struct{ seconds, cpu, redisCPU, peakMiB float64 }

func measure(b *testing.B, command pipelinetest.Command, source string, want quota.Usage) (spent cost) {
	s := newSite(b, command)
	defer s.redis.Kill()
	store := quotatest.RedisStore(b, s.redis.Client(), quota.RedisOptions{})
	began, process := time.Now(), s.Start("ingest", source)
	if !filepath.IsAbs(source) {
		process.Await("every message has counted", func() error { return checkOffsets(b, store, want.Files) })
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", process.PID()))
		require.NoError(b, err)
		_, peak, _ := bytes.Cut(status, []byte("VmHWM:"))
		_, err = fmt.Sscan(string(peak), &spent.peakMiB)
		require.NoError(b, err)
		spent.peakMiB /= 1024
		process.Signal(syscall.SIGTERM)
	}
	state := process.Wait()
	require.Zero(b, state.ExitCode())
	spent.seconds, spent.cpu = time.Since(began).Seconds(), (state.UserTime() + state.SystemTime()).Seconds()
	for _, field := range []string{"used_cpu_user", "used_cpu_sys"} {
		seconds, err := strconv.ParseFloat(s.redis.Admin.InfoMap(b.Context(), "cpu").Item("CPU", field), 64)
		require.NoError(b, err)
		spent.redisCPU += seconds
	}

	var total quota.Usage
	require.NoError(b, store.Scan(b.Context(), today, today, func(page []quota.Counter) error {
		for _, c := range page {
			total, _ = total.Add(c.Usage)
		}
		return nil
	}))
	require.Equal(b, want, total)
	return spent
}

func checkOffsets(b *testing.B, store quota.Store, want int64) error {
	record, err := progress.Read(b.Context(), store)
	if err != nil {
		return err
	}
	var sum int64
	for _, p := range record.Positions {
		sum += p.Offset
	}
	if sum != want {
		return fmt.Errorf("%d of %d have", sum, want)
	}
	return nil
}
