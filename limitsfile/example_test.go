package limitsfile_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/limitsfile"
	"github.com/quota/quota/memstore"
)

func Example() {
	store, err := memstore.New(&memstore.Options{TTL: 32 * 24 * time.Hour}) // covers a month
	if err != nil {
		log.Fatal(err)
	}
	limits, err := limitsfile.Load("testdata/limits.yaml", store.TTL())
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(store, &quota.Options{Limits: limits.Limits})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go limits.Watch(ctx, nil)

	_, err = client.Reserve(ctx, "alice", quota.Usage{Files: 101})
	fmt.Println(err)
	// Output: over the limit of 100 files a day: 101 can never fit
}
