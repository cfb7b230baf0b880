// Command reconcile is a nightly job in small. It makes counters drift in three
// ways, corrects them from the batch job's totals, and checks the result.
//
//	go run ./examples/reconcile
//
// A real job passes its [quota.RedisStore], reads [reconcile.Files] or
// [reconcile.Query], and leaves From and To at their default of yesterday.
package main

import (
	"context"
	_ "embed"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/reconcile"
)

//go:embed totals.csv
var totals string

var uploaded = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	store, err := memstore.New(nil)
	if err != nil {
		return err
	}
	defer store.Close()
	if err := drift(ctx, store); err != nil {
		return err
	}
	reports, err := os.MkdirTemp("", "reconcile")
	if err != nil {
		return err
	}
	defer os.RemoveAll(reports)

	day := quota.DayOf(uploaded)
	opts := &reconcile.Options{
		From: day, To: day, Apply: true,
		Rate:    50_000,
		Journal: filepath.Join(reports, day.String()+".jsonl"), // for reconcile.Undo
	}
	for _, name := range []string{"first run", "second run"} {
		report, err := reconcile.Run(ctx, store, opts, reconcile.Stream(nil, "totals.csv", strings.NewReader(totals)))
		if err != nil {
			return err
		}
		found := report.Stores[0]
		fmt.Printf("%s: %d corrected, %d left\n", name, found.Corrected, report.Left())
		for _, d := range found.Largest {
			fmt.Printf("  %-7s user %s: %+v -> %+v\n", d.Kind, d.User, d.Old, d.New)
		}
	}
	return nil
}

// drift counts 1001 rightly, 1002 twice and 1003 never, and misses the delete of
// 1004's only file.
func drift(ctx context.Context, store quota.Store) error {
	client, err := quota.New(store, nil)
	if err != nil {
		return err
	}
	_, err = client.Apply(ctx, []quota.Event{
		{User: "1001", At: uploaded, Delta: quota.Usage{Files: 3, Bytes: 5368711268}},
		{User: "1002", At: uploaded, Delta: quota.Usage{Files: 12, Bytes: 48234496}},
		{User: "1002", At: uploaded, Delta: quota.Usage{Files: 12, Bytes: 48234496}},
		{User: "1004", At: uploaded, Delta: quota.Usage{Files: 1, Bytes: 4096}},
	})
	return err
}
