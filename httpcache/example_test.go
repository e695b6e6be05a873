package httpcache_test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/readthrough/readthrough/httpcache"
)

func Example() {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		fmt.Fprint(w, "hello")
	}))
	defer origin.Close()
	dir, err := os.MkdirTemp("", "httpcache")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	transport, err := httpcache.Open(dir, nil, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer transport.Close()
	client := &http.Client{Transport: transport}

	for range 3 {
		resp, err := client.Get(origin.URL)
		if err != nil {
			log.Fatal(err)
		}
		body, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		fmt.Println(resp.Status, string(body))
	}
	fmt.Println("requests to the origin:", transport.Stats().OriginRequests)
	// Output:
	// 200 OK hello
	// 200 OK hello
	// 200 OK hello
	// requests to the origin: 1
}
