package memstore_test

import (
	"context"
	"fmt"
	"log"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
)

func Example() {
	store, err := memstore.New(&memstore.Options{MaxMemory: 512 << 20})
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(store, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	fmt.Println(client.Add(context.Background(), "42", quota.Usage{Files: 1, Bytes: 2048}))
	// Output: {1 2048} <nil>
}
