// Presigned sells a free tier, "15 GB stored, and 100 uploads a day", for files that go
// straight to an S3 bucket. It takes the bucket's keys from AWS_ACCESS_KEY_ID and
// AWS_SECRET_ACCESS_KEY.
//
//	go -C examples/presigned run . -s3 http://127.0.0.1:8333 -bucket files
//	curl -H 'X-User: 42' -d name=README.md -d bytes=$(wc -c <README.md) 127.0.0.1:8080/uploads
//	curl -T README.md URL    # for a file with several parts, PUT each to its own URL
//	curl -H 'X-User: 42' --data-urlencode key=KEY 127.0.0.1:8080/uploaded
//	curl -H 'X-User: 42' 127.0.0.1:8080/usage
//	curl -H 'X-User: 42' -X DELETE '127.0.0.1:8080/files?name=README.md'
//
// It believes the X-User header, and so listens on loopback only. It is a module of its
// own, to keep the S3 client out of the library's dependencies.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
)

func freeTier(storedBytes, uploadsADay int64) *quota.Options {
	limits := []quota.Limit{quota.MaxBytes(storedBytes).InTotal(), quota.MaxFiles(uploadsADay)}
	return &quota.Options{
		KeepTotals: true, UploadsOnly: true,
		Limits: func(context.Context, string) ([]quota.Limit, error) { return limits, nil },
	}
}

var (
	port     = flag.Int("port", 8080, "port on 127.0.0.1; 0 picks a free one")
	dir      = flag.String("dir", "upload-data", "folder for the counters, unless they are in Redis")
	redisURL = flag.String("redis", "", "keep the counters in the Redis at this `URL`")
	s3URL    = flag.String("s3", "", "the `URL` of the S3 server (required)")
	region   = flag.String("region", "us-east-1", "the bucket's region")
	bucket   = flag.String("bucket", "files", "a bucket that exists, and that only this service writes to")
)

func main() {
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "presigned:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) (err error) {
	s3, err := connectS3(*s3URL, *region, os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"))
	if err != nil {
		return err
	}
	store, err := openStore()
	if err != nil {
		return err
	}
	client, err := quota.New(store, freeTier(15e9, 100))
	if err != nil {
		return errors.Join(err, store.Close())
	}
	defer func() { err = errors.Join(err, client.Close()) }()
	if err := client.Check(ctx); err != nil {
		return err
	}
	return serve(ctx, &service{quota: client, s3: s3, bucket: *bucket, partBytes: 64 << 20})
}

func connectS3(address, region, keyID, secret string) (*minio.Core, error) {
	u, err := url.Parse(address)
	switch {
	case err != nil || u.Host == "":
		return nil, errors.New("-s3 needs a URL like http://127.0.0.1:8333")
	case keyID == "" || secret == "":
		return nil, errors.New("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	return minio.NewCore(u.Host, &minio.Options{Creds: credentials.NewStaticV4(keyID, secret, ""), Secure: u.Scheme == "https", Region: region})
}

func openStore() (quota.Store, error) {
	if *redisURL == "" {
		return leveldbstore.Open(*dir, nil)
	}
	address, err := redis.ParseURL(*redisURL)
	if err != nil { // whose text can hold the password
		return nil, errors.New("-redis needs a URL like redis://localhost:6379/0")
	}
	return quota.NewRedisStore(redis.NewClient(address), nil)
}

// serve answers and sweeps until ctx ends.
func serve(ctx context.Context, s *service) error {
	listener, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(*port))
	if err != nil {
		return err
	}
	fmt.Printf("listening on http://%s\n", listener.Addr())
	server := &http.Server{Handler: s.routes(), ReadTimeout: 10 * time.Second}
	ctx, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			if err := s.sweep(ctx); err != nil && ctx.Err() == nil {
				slog.Error("some uploads are not settled yet", "error", err)
			}
			select {
			case <-time.After(time.Minute):
			case <-ctx.Done():
				_ = server.Shutdown(context.WithoutCancel(ctx)) // it waits for the calls in hand
				return
			}
		}
	})
	err = server.Serve(listener)
	stop()
	running.Wait()
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}
