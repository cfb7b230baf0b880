package quota_test

import (
	"context"
	"fmt"
	"log"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
)

// traced reports each single write. All other calls go straight to the store inside.
type traced struct{ quota.Store }

func (s traced) Add(ctx context.Context, w quota.Write) quota.Result {
	result := s.Store.Add(ctx, w)
	fmt.Printf("add %d bytes for %s: error %v\n", w.Delta.Bytes, w.User, result.Err)
	return result
}

// Unwrap promises that the store inside has the same users, days, ids and amounts.
func (s traced) Unwrap() quota.Store { return s.Store }

// A wrapper with a method Unwrap keeps the abilities of the store that it wraps.
func ExampleStore_tracing() {
	inner, err := memstore.New(nil)
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(traced{inner}, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	_, _ = client.Add(context.Background(), "alice", quota.Usage{Files: 1, Bytes: 500})
	_, findsIDs := quota.As[quota.IDFinder](client.Store())
	fmt.Println("finds ids:", findsIDs)
	// Output:
	// add 500 bytes for alice: error <nil>
	// finds ids: true
}
