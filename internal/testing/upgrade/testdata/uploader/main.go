// Command uploader is a user's program with named uploads, written against the second
// release. The tests build it with that release and with this one.
//
//	uploader plain=ADDR|scripts=ADDR|leveldb=DIR
//
// It answers each line "JOB USER ID" with a line. Its clock shows noon on 2026-03-01.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
)

var (
	ctx    = context.Background()
	upload = quota.Usage{Files: 1, Bytes: 1000}
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

func main() {
	var store quota.Store
	if kind, where, _ := strings.Cut(os.Args[1], "="); kind == "leveldb" {
		store = must(leveldbstore.Open(where, nil))
	} else {
		store = must(quota.NewRedisStore(redis.NewClient(&redis.Options{Addr: where}), &quota.RedisOptions{Scripts: kind == "scripts"}))
	}
	client := must(quota.New(store, &quota.Options{
		Now:    func() time.Time { return time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC) },
		Limits: func(context.Context, string) ([]quota.Limit, error) { return []quota.Limit{quota.MaxFiles(100)}, nil },
	}))
	defer client.Close()
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		words := strings.Fields(lines.Text())
		fmt.Println(do(client, words[0], words[1], words[2]))
	}
}

func do(client *quota.Client, job, user, id string) string {
	switch job {
	case "reserve":
		return reserve(client, user, id)
	case "commit":
		return commit(client, user, id)
	case "release":
		return fmt.Sprint(must(client.Resume(ctx, user, id)).Release(ctx))
	case "standing":
		a := must(client.Remaining(ctx, user))[0]
		return fmt.Sprintf("%d used, %d held", a.Used, a.Held)
	}
	return race(client, user, id)
}

func reserve(client *quota.Client, user, id string) string {
	_, err := client.ReserveAs(ctx, user, id, upload, time.Hour)
	switch {
	case errors.Is(err, quota.ErrOverLimit):
		return "full"
	case errors.Is(err, quota.ErrIDUsed):
		return "used"
	}
	return must("granted", err)
}

func commit(client *quota.Client, user, id string) string {
	result := must(client.Resume(ctx, user, id)).CommitAs(ctx, "", upload)
	if must(result.Duplicate, result.Err) {
		return "duplicate"
	}
	return "counted"
}

// race has 16 callers reserve until they are refused, and commit every other upload. It
// returns how many were granted.
func race(client *quota.Client, user, prefix string) string {
	var granted atomic.Int64
	var callers sync.WaitGroup
	for caller := range 16 {
		callers.Go(func() {
			for i := 0; reserve(client, user, fmt.Sprint(prefix, caller, "-", i)) == "granted"; i++ {
				granted.Add(1)
				if i%2 == 0 {
					commit(client, user, fmt.Sprint(prefix, caller, "-", i))
				}
			}
		})
	}
	callers.Wait()
	return fmt.Sprint(granted.Load())
}
