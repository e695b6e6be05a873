package s3store_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http/httptest"
	"os"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/s3store"
)

func Example() {
	// This stands in for S3. A program makes its client with minio.New, from its own endpoint, region and credentials.
	server := httptest.NewServer(fakeS3())
	defer server.Close()
	client := clientOf(server)
	put(client, "logos/small.svg", "<svg/>", minio.PutObjectOptions{ContentType: "image/svg+xml"})

	dir, err := os.MkdirTemp("", "cache")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	store, err := s3store.New(client, "assets", &s3store.Options{Prefix: "logos/"})
	if err != nil {
		log.Fatal(err)
	}
	// After an hour, a read asks whether the ETag still holds.
	cache, err := readthrough.Open(dir, store, &readthrough.Options{TTL: time.Hour, NotFoundTTL: time.Minute})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	for _, key := range []string{"small.svg", "small.svg", "large.svg"} {
		result, err := cache.Lookup(context.Background(), nil, []byte(key))
		if errors.Is(err, readthrough.ErrNotFound) {
			fmt.Println("there is no", key)
			continue
		}
		if err != nil {
			log.Fatal(err)
		}
		info, err := s3store.ParseInfo(result.Metadata)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: %s, %s\n", result.Source, result.Value, info.ContentType)
	}
	// Output:
	// store: <svg/>, image/svg+xml
	// hot: <svg/>, image/svg+xml
	// there is no large.svg
}
