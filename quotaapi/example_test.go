package quotaapi_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotaapi"
)

func Example() {
	store, err := memstore.New(nil)
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(store, &quota.Options{
		Limits: func(context.Context, string) ([]quota.Limit, error) { return []quota.Limit{quota.MaxFiles(1)}, nil },
	})
	if err != nil {
		log.Fatal(err)
	}

	api, err := quotaapi.New(client, quotaapi.Token("s3cret"), nil)
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close() // after the server has shut down

	mux := http.NewServeMux()
	mux.Handle("/limiter/", http.StripPrefix("/limiter", api))

	for _, id := range []string{"first", "second"} {
		r := httptest.NewRequest(http.MethodPut, "/limiter/v1/users/42/uploads/"+id, strings.NewReader(`{"files":1,"bytes":5000}`))
		r.Header.Set("Authorization", "Bearer s3cret")
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, r)
		fmt.Println(id, w.Code)
	}
	// Output:
	// first 200
	// second 429
}
