package quotaweb_test

import (
	"log"
	"net/http"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/quotaweb"
)

func Example() {
	store, err := leveldbstore.Open("quota-data", nil)
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(store, nil)
	if err != nil {
		log.Fatal(err)
	}
	page, err := quotaweb.New(client, store, quotaweb.Loopback, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	defer page.Close()
	http.Handle("/admin/usage", page)
	log.Print(http.ListenAndServe("127.0.0.1:7070", nil))
}
