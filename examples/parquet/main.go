// Parquet sums one column of a Parquet file on a web server, through a cache of objects: cold, cached, and after a
// restart with the server down. It is a module of its own, so that the Parquet library stays out of readthrough's go.mod.
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"time"

	"github.com/parquet-go/parquet-go"

	"github.com/readthrough/readthrough/httpstore"
	"github.com/readthrough/readthrough/object"
)

type order struct {
	ID    int64  `parquet:"id"`
	Cents int64  `parquet:"cents"`
	Notes []byte `parquet:"notes"`
}

// A price is the one column of an order that is read.
type price struct {
	Cents int64 `parquet:"cents"`
}

// sumCents reads the file's footer and one column. Only the chunks that hold those are fetched.
func sumCents(ctx context.Context, cache *object.Cache, name string) (int64, error) {
	r, err := cache.Open(ctx, name)
	if err != nil {
		return 0, err
	}
	defer r.Close()
	file, err := parquet.OpenFile(r, r.Info().Size)
	if err != nil {
		return 0, err
	}

	rows := parquet.NewGenericReader[price](file)
	defer rows.Close()
	batch := make([]price, 1000)
	var sum int64
	for err == nil {
		var n int
		n, err = rows.Read(batch)
		for _, row := range batch[:n] {
			sum += row.Cents
		}
	}
	if !errors.Is(err, io.EOF) {
		return 0, err
	}
	return sum, nil
}

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	table, err := writeOrders()
	if err != nil {
		return err
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"2026-12"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(table))
	}))
	defer server.Close()
	dir, err := os.MkdirTemp("", "parquet")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	fmt.Fprintf(out, "the file has %d MiB\n", len(table)>>20)
	if err := query(ctx, out, dir, server.URL, "cold", "cached"); err != nil {
		return err
	}
	server.Close()
	return query(ctx, out, dir, server.URL, "after a restart, with the server down")
}

// query opens the cache, sums the column once for each label, and closes the cache.
func query(ctx context.Context, out io.Writer, dir, url string, labels ...string) (err error) {
	source, err := httpstore.New(nil, url, nil)
	if err != nil {
		return err
	}
	cache, err := object.Open(dir, source, nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cache.Close()) }()

	for _, label := range labels {
		before := cache.Stats().FetchedBytes
		sum, err := sumCents(ctx, cache, "orders.parquet")
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s: the sum is %d, and %d KiB were fetched\n", label, sum, (cache.Stats().FetchedBytes-before)>>10)
	}
	return nil
}

// writeOrders returns a file of 100,000 invented orders, whose cents go from 0 to 999 again and again.
func writeOrders() ([]byte, error) {
	random := rand.NewChaCha8([32]byte{})
	orders := make([]order, 100_000)
	for i := range orders {
		orders[i] = order{ID: int64(i), Cents: int64(i % 1000), Notes: make([]byte, 300)}
		_, _ = random.Read(orders[i].Notes) // it never fails
	}
	var file bytes.Buffer
	err := parquet.Write(&file, orders, parquet.MaxRowsPerRowGroup(25_000))
	return file.Bytes(), err
}
