package quota_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
)

func ExampleSwitch() {
	ctx := context.Background()
	// A service passes its leveldbstore.Store and its RedisStore.
	old, _ := memstore.New(nil)
	next, _ := memstore.New(nil)
	stores, err := quota.NewSwitch(old, next, quota.LevelDBOnly, nil)
	if err != nil {
		log.Fatal(err)
	}
	client, _ := quota.New(stores, nil)
	defer client.Close()
	_, _ = client.Add(ctx, "alice", quota.Usage{Files: 1, Bytes: 2048})

	_ = stores.SetMode(quota.Both)
	err = stores.SetMode(quota.BothRedisFirst)
	fmt.Println("refused before a sync:", errors.Is(err, quota.ErrBehind))

	report, _ := stores.Sync(ctx)
	fmt.Println("copied:", report.Copied)
	err = stores.SetMode(quota.BothRedisFirst)
	fmt.Println(stores.Mode(), err)
	// Output:
	// refused before a sync: true
	// copied: 1
	// both-redis-first <nil>
}
