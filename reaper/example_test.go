package reaper_test

import (
	"context"
	"log"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/reaper"
)

func Example() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	rdb := redis.NewClient(&redis.Options{Addr: "localhost:6379"})
	defer rdb.Close()

	r, err := reaper.New(rdb, nil)
	if err != nil {
		log.Print(err)
		return
	}
	go r.Run(ctx)

	// In place of rdb.Expire(ctx, "visitors:20260301", 24*time.Hour):
	rdb.SAdd(ctx, "visitors:20260301", "ada", "grace")
	if _, err := r.Mark(ctx, "visitors:20260301", time.Now().Add(24*time.Hour)); err != nil {
		log.Print(err)
	}
}
