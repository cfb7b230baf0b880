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
	store, err := quota.NewRedisStore(rdb, nil)
	if err != nil {
		log.Print(err)
		return
	}
	client, err := quota.New(store, nil)
	if err != nil {
		log.Print(err)
		return
	}
	defer client.Close() // closes the store, and leaves rdb open
	fmt.Println(client.Add(context.Background(), "42", quota.Usage{Files: 1, Bytes: 250_000}))
}

func ExampleNew() {
	store, err := memstore.New(nil)
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(store, &quota.Options{
		Location: time.FixedZone("+08:00", 8*60*60), // whose midnight ends a day
		Limits: func(_ context.Context, user string) ([]quota.Limit, error) {
			if user == "staff" {
				return nil, nil
			}
			return []quota.Limit{quota.MaxFiles(100), quota.MaxBytes(5 << 30).Over(7)}, nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	for _, user := range []string{"staff", "42"} {
		_, err := client.Reserve(context.Background(), user, quota.Usage{Files: 101})
		fmt.Println(user, errors.Is(err, quota.ErrOverLimit))
	}
	// Output:
	// staff false
	// 42 true
}

func ExampleClient_Check() {
	ctx, client := context.Background(), exampleClient()
	defer client.Close()
	fmt.Println(client.Check(ctx)) // records the zone, UTC

	other, err := quota.New(client.Store(), &quota.Options{Location: time.FixedZone("+08:00", 8*60*60)})
	if err == nil {
		fmt.Println(errors.Is(other.Check(ctx), quota.ErrSettings))
	}
	// Output:
	// <nil>
	// true
}

func ExampleClient_Get() {
	ctx, client := context.Background(), exampleClient()
	defer client.Close()

	_, _ = client.Add(ctx, "42", quota.Usage{Files: 2, Bytes: 5000})
	fmt.Println(client.Get(ctx, "42", client.Today()))
	// Output: {2 5000} <nil>
}

func ExampleClient_Range() {
	ctx, client := context.Background(), exampleClient()
	defer client.Close()

	_, _ = client.Add(ctx, "42", quota.Usage{Files: 2, Bytes: 5000})
	fmt.Println(client.Range(ctx, "42", client.Today().AddDays(-1), client.Today()))
	// Output: [{2026-02-28 {0 0}} {2026-03-01 {2 5000}}] <nil>
}

func ExampleClient_Remaining() {
	ctx, client := context.Background(), exampleClient(quota.MaxBytes(8000))
	defer client.Close()

	_, _ = client.Add(ctx, "42", quota.Usage{Files: 1, Bytes: 5000})
	_, _ = client.Reserve(ctx, "42", quota.Usage{Files: 1, Bytes: 1000}) // an upload under way
	allowances, err := client.Remaining(ctx, "42")
	if err != nil {
		log.Print(err)
	}
	for _, a := range allowances {
		fmt.Printf("%s: %d used, %d held, %d left\n", a.Limit, a.Used, a.Held, a.Left)
	}
	// Output: 8000 bytes a day: 5000 used, 1000 held, 2000 left
}

func ExampleReservation_Commit() {
	ctx, client := context.Background(), exampleClient(quota.MaxBytes(8000))
	defer client.Close()

	room, err := client.Reserve(ctx, "42", quota.Usage{Files: 1, Bytes: 8000})
	if err != nil {
		log.Print(err)
		return
	}
	// The file has turned out smaller. It must count even if its sender has hung up by now.
	fmt.Println(room.Commit(context.WithoutCancel(ctx), quota.Usage{Files: 1, Bytes: 3000}))
	// Output: {1 3000} <nil>
}

func ExampleReservation_Release() {
	ctx, client := context.Background(), exampleClient(quota.MaxFiles(1))
	defer client.Close()

	for range 2 { // Each try fails to store the file, and so leaves the room to the next.
		room, err := client.Reserve(ctx, "42", quota.Usage{Files: 1})
		if err == nil {
			fmt.Println(room.Release(ctx))
		}
	}
	// Output:
	// <nil>
	// <nil>
}

func ExampleClient_Add() {
	ctx, client := context.Background(), exampleClient()
	defer client.Close()

	fmt.Println(client.Add(ctx, "42", quota.Usage{Files: 2, Bytes: 5000}))
	fmt.Println(client.Add(ctx, "42", quota.Usage{Files: -1, Bytes: -2000})) // a delete
	// Output:
	// {2 5000} <nil>
	// {1 3000} <nil>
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

func ExampleClient_Resume() {
	ctx, client := context.Background(), exampleClient(quota.MaxBytes(8000))
	defer client.Close()
	_, _ = client.ReserveAs(ctx, "42", "upload-7", quota.Usage{Files: 1, Bytes: 5000}, time.Hour)

	// Later, in any process that shares the store:
	room, err := client.Resume(ctx, "42", "upload-7")
	if err == nil {
		fmt.Println(room.Until())
		fmt.Println(room.Commit(ctx, quota.Usage{Files: 1, Bytes: 4800}))
	}
	// Output:
	// 2026-03-01 13:00:00 +0000 UTC
	// {1 4800} <nil>
}

func ExampleClient_Total() {
	store, err := memstore.New(nil)
	if err != nil {
		log.Fatal(err)
	}
	plan := []quota.Limit{quota.MaxBytes(15e9).InTotal(), quota.MaxFiles(100)}
	client, err := quota.New(store, &quota.Options{
		KeepTotals: true, UploadsOnly: true,
		Limits: func(context.Context, string) ([]quota.Limit, error) { return plan, nil },
	})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	ctx := context.Background()
	_, _ = client.Add(ctx, "42", quota.Usage{Files: 2, Bytes: 10e9})
	_, err = client.Reserve(ctx, "42", quota.Usage{Files: 1, Bytes: 8e9})
	fmt.Println(err)
	_, _ = client.Add(ctx, "42", quota.Usage{Files: -1, Bytes: -6e9}) // a delete
	fmt.Println(client.Total(ctx, "42"))
	// Output:
	// over the limit of 15000000000 bytes stored: 10000000000 used, 0 reserved and 8000000000 wanted; only deleting makes room
	// {1 4000000000} <nil>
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
