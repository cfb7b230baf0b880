package reconcile_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/reconcile"
)

func Example() {
	ctx := context.Background()
	store, _ := memstore.New(nil)
	defer store.Close()
	day, _ := quota.ParseDay("2026-03-01")
	store.Add(ctx, quota.Write{Key: quota.Key{User: "42", Day: day}, Delta: quota.Usage{Files: 2, Bytes: 300}})

	totals := reconcile.Stream(nil, "totals", strings.NewReader("user,day,files,bytes\n42,2026-03-01,3,450\n"))
	report, err := reconcile.Run(ctx, store, &reconcile.Options{From: day, To: day, Apply: true}, totals)
	if err != nil {
		log.Print(err)
		return
	}
	for _, d := range report.Stores[0].Largest {
		fmt.Println(d.Kind, d.User, d.Day, d.Old, "->", d.New)
	}
	fmt.Println("left:", report.Left())
	// Output:
	// wrong 42 2026-03-01 {2 300} -> {3 450}
	// left: 0
}
