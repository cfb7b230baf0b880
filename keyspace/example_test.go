package keyspace_test

import (
	"fmt"
	"log"
	"sync/atomic"
	"time"

	"github.com/quota/quota/keyspace"
)

func Example() {
	var minutes atomic.Int64
	now := func() time.Time { return time.Unix(60*minutes.Load(), 0) }
	keys, err := keyspace.New(&keyspace.Options{Now: now})
	if err != nil {
		log.Fatal(err)
	}
	defer keys.Close()

	// Only the write that creates the key sets its expiry.
	for range 4 {
		uploads, err := keys.HIncrBy("user:42", "files", 1, time.Hour)
		if err != nil {
			fmt.Println(err)
			return
		}
		ttl, _ := keys.TTL("user:42")
		fmt.Println(uploads, ttl)
		minutes.Add(20)
	}
	// Output:
	// 1 1h0m0s
	// 2 40m0s
	// 3 20m0s
	// 1 1h0m0s
}
