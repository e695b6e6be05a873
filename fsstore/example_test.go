package fsstore_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fsstore"
)

func Example() {
	dir, err := os.MkdirTemp("", "cache")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	store, err := fsstore.OpenDir("testdata", nil) // or a mount, such as /mnt/nfs/assets
	if err != nil {
		log.Fatal(err)
	}
	// After a minute, a read checks the file's size and time before it trusts the cached copy again.
	cache, err := readthrough.Open(dir, store, &readthrough.Options{TTL: time.Minute})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close() // closes the store too

	for range 2 {
		result, err := cache.Lookup(context.Background(), nil, []byte("hello.txt"))
		if err != nil {
			log.Fatal(err)
		}
		info, err := fsstore.ParseInfo(result.Metadata)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: %q, %d bytes\n", result.Source, result.Value, info.Size)
	}
	// Output:
	// store: "hello", 5 bytes
	// hot: "hello", 5 bytes
}
