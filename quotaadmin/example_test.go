package quotaadmin_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotaadmin"
)

func Example() {
	old, _ := memstore.New(nil)
	next, _ := memstore.New(nil)
	stores, _ := quota.NewSwitch(old, next, quota.LevelDBOnly, nil)
	defer stores.Close()

	admin, err := quotaadmin.New(stores, quotaadmin.BearerToken("from-your-secrets"))
	if err != nil {
		log.Print(err)
		return
	}
	routes := http.NewServeMux()
	routes.Handle("/quota/", http.StripPrefix("/quota", admin))

	request, response := httptest.NewRequest(http.MethodPost, "/quota/mode?mode=both", nil), httptest.NewRecorder()
	request.Header.Set("Authorization", "Bearer from-your-secrets")
	routes.ServeHTTP(response, request)
	fmt.Println(response.Code, stores.Mode())
	// Output: 200 both
}
