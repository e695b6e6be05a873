package object_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/readthrough/readthrough/object"
)

func Example() {
	dir, err := os.MkdirTemp("", "objects")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	// The Stores of s3store, httpstore and fsstore are Sources. This one has a single object, of 10 MB.
	table := strings.NewReader(strings.Repeat("0123456789", 1_000_000))
	source := object.SourceFunc(func(_ context.Context, r object.Range) (io.ReadCloser, object.Info, error) {
		fmt.Println("fetch from offset", r.Offset)
		return io.NopCloser(io.NewSectionReader(table, r.Offset, r.Length)), object.Info{Size: table.Size(), Version: "1"}, nil
	})

	for range 2 {
		cache, err := object.Open(dir, source, &object.Options{ChunkBytes: 100_000})
		if err != nil {
			log.Fatal(err)
		}
		r, err := cache.Open(context.Background(), "table")
		if err != nil {
			log.Fatal(err)
		}
		footer := make([]byte, 4)
		if _, err := r.ReadAt(footer, r.Info().Size-4); err != nil {
			log.Fatal(err)
		}
		fmt.Printf("the last bytes are %s\n", footer)
		r.Close()
		cache.Close()
	}
	// Output:
	// fetch from offset 0
	// fetch from offset 9900000
	// the last bytes are 6789
	// the last bytes are 6789
}
