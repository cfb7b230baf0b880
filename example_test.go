package quota_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
)

func noon() time.Time { return time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC) }

// exampleClient needs no server. Any other store would do as well.
func exampleClient(limits ...quota.Limit) *quota.Client {
	store, err := memstore.New(nil)
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(store, &quota.Options{
		Now:    noon,
		Limits: func(context.Context, string) ([]quota.Limit, error) { return limits, nil },
	})
	if err != nil {
		log.Fatal(err)
	}
	return client
}

func ExampleNewRedisStore() {
	rdb := redis.NewClient(&redis.Options{Addr: "localhost:6379"})
	defer rdb.Close()
	client, err := limitedClient(rdb)
	if err != nil {
		log.Print(err)
		return
	}
	defer client.Close()
	fmt.Println(receive(context.Background(), client, "ada", 250_000, func() error { return nil }))
}

// limitedClient, freeTier and receive are the code in the README.
func limitedClient(rdb redis.UniversalClient) (*quota.Client, error) {
	store, err := quota.NewRedisStore(rdb, nil)
	if err != nil {
		return nil, err
	}
	return quota.New(store, &quota.Options{
		Limits: func(context.Context, string) ([]quota.Limit, error) {
			return []quota.Limit{quota.MaxFiles(100), quota.MaxBytes(5 << 30).Over(7)}, nil // in a day; in 7 days
		},
	})
}

func freeTier(store quota.Store) (*quota.Client, error) {
	plan := []quota.Limit{quota.MaxBytes(15e9).InTotal(), quota.MaxFiles(100)}
	return quota.New(store, &quota.Options{
		KeepTotals: true, UploadsOnly: true, // a delete frees stored room, and brings no more uploads
		Limits: func(context.Context, string) ([]quota.Limit, error) { return plan, nil },
	})
}

func receive(ctx context.Context, client *quota.Client, user string, bytes int64, save func() error) error {
	size := quota.Usage{Files: 1, Bytes: bytes}
	room, err := client.Reserve(ctx, user, size)
	if err != nil {
		return err // errors.Is(err, quota.ErrOverLimit) if it does not fit
	}
	ctx = context.WithoutCancel(ctx) // a client that hangs up is still charged
	if err := save(); err != nil {
		return errors.Join(err, room.Release(ctx))
	}
	_, err = room.Commit(ctx, size)
	return err
}

func ExampleClient_Add() {
	ctx, client := context.Background(), exampleClient()
	defer client.Close()

	fmt.Println(client.Add(ctx, "42", quota.Usage{Files: 2, Bytes: 5000}))
	fmt.Println(client.Add(ctx, "42", quota.Usage{Files: -1, Bytes: -2000})) // a delete
	fmt.Println(client.Range(ctx, "42", client.Today().AddDays(-1), client.Today()))
	// Output:
	// {2 5000} <nil>
	// {1 3000} <nil>
	// [{2026-02-28 {0 0}} {2026-03-01 {1 3000}}] <nil>
}

func ExampleClient_Apply() {
	ctx, client := context.Background(), exampleClient()
	defer client.Close()

	event := quota.Event{User: "42", ID: "photo-7", Delta: quota.Usage{Files: 1, Bytes: 5000}}
	for range 2 { // a queue delivers it twice
		results, err := client.Apply(ctx, []quota.Event{event})
		fmt.Println(results[0].Total, results[0].Duplicate, err)
	}
	// Output:
	// {1 5000} false <nil>
	// {1 5000} true <nil>
}

func ExampleClient_Reserve() {
	ctx, client := context.Background(), exampleClient(quota.MaxFiles(100), quota.MaxBytes(8000))
	defer client.Close()

	store := func(size int64) error {
		room, err := client.Reserve(ctx, "42", quota.Usage{Files: 1, Bytes: size})
		if err != nil {
			return err
		}
		defer func() { _ = room.Release(ctx) }() // does nothing after Commit
		// Receive the file here.
		_, err = room.Commit(ctx, quota.Usage{Files: 1, Bytes: size})
		return err
	}
	fmt.Println(store(5000))
	if refusal, ok := errors.AsType[*quota.LimitError](store(5000)); ok {
		fmt.Println(refusal.Left, "bytes left until", refusal.RetryAt)
	}
	// Output:
	// <nil>
	// 3000 bytes left until 2026-03-02 00:00:00 +0000 UTC
}

func ExampleClient_ReserveAs() {
	ctx, client := context.Background(), exampleClient(quota.MaxBytes(8000))
	defer client.Close()

	const key = "photos/7/a cat.jpg"
	size := quota.Usage{Files: 1, Bytes: 5000}
	if _, err := client.ReserveAs(ctx, "42", key, size, time.Hour); err != nil { // then sign a URL
		log.Print(err)
	}
	for range 2 { // the storage calls back twice, to any process
		if room, err := client.Resume(ctx, "42", key); err == nil {
			fmt.Println(room.Commit(ctx, size))
		}
	}
	_, err := client.ReserveAs(ctx, "42", key, size, time.Hour)
	fmt.Println(err)
	// Output:
	// {1 5000} <nil>
	// {1 5000} <nil>
	// upload id has been used: "photos/7/a cat.jpg"
}

func ExampleLimit_InTotal() {
	store, err := memstore.New(nil)
	if err != nil {
		log.Fatal(err)
	}
	client, err := freeTier(store)
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	ctx, save := context.Background(), func() error { return nil }
	fmt.Println(receive(ctx, client, "42", 10e9, save))
	fmt.Println(receive(ctx, client, "42", 8e9, save))
	_, _ = client.Add(ctx, "42", quota.Usage{Files: -1, Bytes: -10e9}) // a delete
	fmt.Println(receive(ctx, client, "42", 8e9, save))
	fmt.Println(client.Total(ctx, "42"))
	// Output:
	// <nil>
	// over the limit of 15000000000 bytes stored: 10000000000 used, 0 reserved and 8000000000 wanted; only deleting makes room
	// <nil>
	// {1 8000000000} <nil>
}

func ExampleLimit_Stored() {
	lastNight := quota.DayOf(noon()).AddDays(-1) // when a batch job found 7,000 bytes
	ctx, client := context.Background(), exampleClient(quota.MaxBytes(8000).Stored(7000, lastNight))
	defer client.Close()

	for range 2 {
		_, err := client.Reserve(ctx, "42", quota.Usage{Files: 1, Bytes: 2000})
		fmt.Println(err)
		_, _ = client.Add(ctx, "42", quota.Usage{Files: -1, Bytes: -1000}) // a delete
	}
	// Output:
	// over the limit of 8000 bytes stored: 7000 used, 0 reserved and 2000 wanted; only deleting makes room
	// <nil>
}
