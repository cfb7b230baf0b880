package kafka_test

import (
	"context"
	"fmt"
	"log"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/ingest/kafka"
	"github.com/quota/quota/memstore"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func ExampleConsume() {
	// A broker in this process stands in for Kafka.
	cluster := must(kfake.NewCluster(kfake.SeedTopics(1, "binlog")))
	defer cluster.Close()
	producer := must(kgo.NewClient(kgo.SeedBrokers(cluster.ListenAddrs()...)))
	defer producer.Close()
	must(producer.ProduceSync(context.Background(), &kgo.Record{
		Topic: "binlog",
		Value: []byte(`{"database":"media","table":"files","type":"insert","ts":1772359200,"data":{"id":1,"user_id":42,"size":2048}}`),
	}).First())

	client := must(quota.New(must(memstore.New(nil)), nil))
	defer client.Close()
	// A service would stop on a signal, and not after its first batch.
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	in := must(ingest.New(client, &ingest.Options{OnProgress: func(int64, int64) { stop() }}))

	err := kafka.Consume(ctx, in, cluster.ListenAddrs(), "binlog", &kafka.Options{Group: "billing"})
	fmt.Println(in.Summary().Largest, err)
	// Output: [{42 {1 2048}}] <nil>
}
