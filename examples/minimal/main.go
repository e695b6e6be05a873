// Minimal is the README's program. The first run takes a second, and every later one finds the value in ./cache.
package main

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/readthrough/readthrough"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	slow := readthrough.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
		time.Sleep(time.Second) // S3, an HTTP API, a database
		return []byte("hello, " + string(key)), nil
	})
	cache, err := readthrough.Open("cache", slow, &readthrough.Options{TTL: time.Hour})
	if err != nil {
		return err
	}
	defer cache.Close()
	value, err := cache.Get(ctx, []byte("world")) // slow once, then fast, also after a restart
	fmt.Printf("%s (loads: %d)\n", value, cache.Stats().Loads)
	return err
}
