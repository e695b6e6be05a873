package httpstore_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpstore"
)

func Example() {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Println("the server is asked for", r.URL)
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, `{"id":42}`)
	}))
	defer api.Close()
	dir, err := os.MkdirTemp("", "cache")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	store, err := httpstore.New(http.DefaultClient, api.URL+"/v1", nil)
	if err != nil {
		log.Fatal(err)
	}
	cache, err := readthrough.Open(dir, store, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	for range 2 {
		res, err := cache.Lookup(context.Background(), nil, []byte("items/42?full=1"))
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(string(res.Value), httpstore.Header(res.Metadata).Get("Content-Type"), res.TTL, res.Source)
	}
	// Output:
	// the server is asked for /v1/items/42?full=1
	// {"id":42} application/json 1m0s store
	// {"id":42} application/json 1m0s hot
}
