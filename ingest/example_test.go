package ingest_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/memstore"
)

func newClient() *quota.Client {
	store, err := memstore.New(nil)
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(store, nil)
	if err != nil {
		log.Fatal(err)
	}
	return client
}

// A change log counts once, however often it is read.
func Example() {
	client := newClient()
	defer client.Close()

	for range 2 {
		in, err := ingest.New(client, &ingest.Options{Tables: []string{"media.files"}})
		if err == nil {
			err = in.Files(context.Background(), "testdata/maxwell.jsonl")
		}
		s := in.Summary()
		fmt.Println(s.Events, "counted,", s.Duplicates, "duplicates, error:", err)
	}
	// Output:
	// 8 counted, 3 duplicates, error: <nil>
	// 0 counted, 11 duplicates, error: <nil>
}

func ExampleIngester_Stream() {
	client := newClient()
	defer client.Close()

	in, err := ingest.New(client, &ingest.Options{
		SkipBad: true,
		OnReject: func(rejects []ingest.Reject) error {
			for _, r := range rejects {
				fmt.Println(r)
			}
			return nil
		},
	})
	if err == nil {
		err = in.Stream(context.Background(), "report", strings.NewReader(`Owner;Date;Size
alice;1 March 2026;1.5 KiB
alice;03/04/2026;100
`))
	}
	fmt.Println(in.Summary().Largest, err)
	// Output:
	// report:3: column "Date": "03/04/2026" may have the day or the month first: choose with --date-order dmy or --date-order mdy
	// [{alice {1 1536}}] <nil>
}
