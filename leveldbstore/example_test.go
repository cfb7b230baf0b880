package leveldbstore_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
)

func ExampleOpen() {
	dir, err := os.MkdirTemp("", "quota")
	if err != nil {
		log.Fatal(err)
	}
	store, err := leveldbstore.Open(dir, nil)
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(store, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	defer client.Close()

	fmt.Println(client.Add(context.Background(), "42", quota.Usage{Files: 1, Bytes: 2048}))
	// Output: {1 2048} <nil>
}
