// Command service is a user's program, written against the first release. The
// tests build it with that release and with this one.
//
//	service JOB STORE [BUFFER]
//
// STORE is plain=ADDR, scripts=ADDR or leveldb=DIR. With BUFFER, it runs in
// offline mode. Its clock shows noon on 2026-03-01.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/offline"
	"github.com/quota/quota/quotahttp"
	"github.com/quota/quota/reaper"
)

var (
	ctx    = context.Background()
	upload = quota.Usage{Files: 1, Bytes: 1000}
)

func noon() time.Time { return time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC) }

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

// main closes nothing, like a process that is killed.
func main() {
	job, buffered := os.Args[1], len(os.Args) > 3
	kind, where, _ := strings.Cut(os.Args[2], "=")
	rdb := redis.NewClient(&redis.Options{Addr: where})

	var store quota.Store
	switch {
	case kind == "leveldb":
		store = must(leveldbstore.Open(where, nil))
	case buffered:
		remote := must(quota.NewRedisStore(rdb, &quota.RedisOptions{Scripts: kind == "scripts", RetryFor: -1}))
		store = must(offline.New(remote, must(leveldbstore.Open(os.Args[3], nil)), nil))
	default:
		store = must(quota.NewRedisStore(rdb, &quota.RedisOptions{Scripts: kind == "scripts"}))
	}
	client := must(quota.New(store, &quota.Options{
		Now: noon,
		Limits: func(context.Context, string) ([]quota.Limit, error) {
			return []quota.Limit{quota.MaxFiles(100), quota.MaxBytes(1 << 20).Over(7)}, nil
		},
	}))

	switch job {
	case "count":
		count(client)
	case "post":
		post(client)
	case "hold":
		must(client.Reserve(ctx, "42", quota.Usage{Files: 60, Bytes: 500}))
	case "race":
		for users := bufio.NewScanner(os.Stdin); users.Scan(); {
			fmt.Println(race(client, users.Text()))
		}
	case "reap":
		reap(rdb)
	default:
		log.Panicf("there is no job %q", job)
	}
}

// count sends two writes without an id, and three with one.
func count(client *quota.Client) {
	must(client.Add(ctx, "42", quota.Usage{Files: 1, Bytes: 1<<53 + 1}))
	must(client.Apply(ctx, []quota.Event{
		{User: "a}b", At: noon().AddDate(0, 0, -1), Delta: quota.Usage{Files: -1, Bytes: -1000}},
		{User: "42", ID: "photo-1", Delta: upload},
		{User: "张三", ID: "照片 2", Delta: upload},
	}))
	must(client.Import(ctx, []quota.Event{{User: "42", ID: "row-3", Delta: upload}}))
}

// post sends an upload with an Idempotency-Key through the middleware.
func post(client *quota.Client) {
	limiter := must(quotahttp.New(client, func(*http.Request) (string, error) { return "web", nil }, quotahttp.FailClosed, nil))
	defer limiter.Close()
	request := httptest.NewRequest(http.MethodPost, "/files", strings.NewReader("a cat"))
	request.Header.Set("Idempotency-Key", "k")
	limiter.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		must(io.Copy(w, r.Body))
	})).ServeHTTP(httptest.NewRecorder(), request)
}

// race has 16 callers upload for user until they are refused, and returns the
// number of uploads. They also count 16 x 10 writes for added:USER, and send the
// same 16 x 10 events for events:USER as every other process.
func race(client *quota.Client, user string) int64 {
	var granted atomic.Int64
	var callers sync.WaitGroup
	for caller := range 16 {
		callers.Go(func() {
			for {
				room, err := client.Reserve(ctx, user, upload)
				if errors.Is(err, quota.ErrOverLimit) {
					return
				}
				must(must(room, err).Commit(ctx, upload))
				granted.Add(1)
			}
		})
		callers.Go(func() {
			for i := range 10 {
				must(client.Add(ctx, "added:"+user, upload))
				events := []quota.Event{{User: "events:" + user, ID: strconv.Itoa(caller*10 + i), Delta: upload}}
				results, err := client.Apply(ctx, events)
				if errors.Is(err, quota.ErrOutcomeUnknown) { // the other process was slow to settle its claim
					results, err = client.Apply(ctx, events)
				}
				must(results, err)
			}
		})
	}
	callers.Wait()
	return granted.Load()
}

// reap marks the keys "due" and "later", and begins to delete "begun".
func reap(rdb *redis.Client) {
	r := must(reaper.New(rdb, &reaper.Options{Paged: true, Lease: time.Second}))
	must(r.Mark(ctx, "due", time.Now().Add(-time.Minute)))
	must(r.Mark(ctx, "later", time.Date(2200, time.January, 1, 0, 0, 0, 0, time.UTC)))
	_, err := r.Delete(ctx, "begun")
	fmt.Println(err)
}
