package quotahttp_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotahttp"
)

func Example() {
	store, err := memstore.New(nil)
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(store, &quota.Options{
		Limits: func(context.Context, string) ([]quota.Limit, error) {
			return []quota.Limit{quota.MaxBytes(10).Over(7)}, nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	signedIn := func(*http.Request) (string, error) { return "42", nil }
	limiter, err := quotahttp.New(client, signedIn, quotahttp.FailClosed, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	defer limiter.Close()

	upload := limiter.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := io.Copy(io.Discard, r.Body); err != nil {
			http.Error(w, "the upload broke off", http.StatusBadRequest)
		}
	}))
	for _, body := range []string{"7 bytes", "7 again", "more than ten bytes"} {
		answer := httptest.NewRecorder()
		upload.ServeHTTP(answer, httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)))
		fmt.Println(answer.Code)
	}
	// Output:
	// 200
	// 429
	// 413
}
