package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"time"

	"github.com/parquet-go/parquet-go"

	"github.com/readthrough/readthrough/object"
)

type parquetRow struct {
	ID    int64  `parquet:"id"`
	Cents int64  `parquet:"cents"`
	Notes []byte `parquet:"notes"`
}

// writeParquet returns a file of eight row groups, and the sum of its column "cents".
func writeParquet(rows int) ([]byte, int64, error) {
	random := rand.NewChaCha8([32]byte{})
	var file bytes.Buffer
	var sum int64
	w := parquet.NewGenericWriter[parquetRow](&file, parquet.MaxRowsPerRowGroup(int64(rows/8)))
	row := []parquetRow{{Notes: make([]byte, 100)}}
	for i := range int64(rows) {
		row[0].ID, row[0].Cents = i, int64(random.Uint64()%100_000)
		_, _ = random.Read(row[0].Notes) // it never fails
		sum += row[0].Cents
		if _, err := w.Write(row); err != nil {
			return nil, 0, err
		}
	}
	err := w.Close()
	return file.Bytes(), sum, err
}

// sumColumn reads with a buffer of 4 MiB, as one would straight from S3: the library's default is 4 KiB.
func sumColumn(r io.ReaderAt, size int64) (int64, error) {
	file, err := parquet.OpenFile(r, size, parquet.ReadBufferSize(4<<20), parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
	if err != nil {
		return 0, err
	}
	pages := file.Root().Column("cents").Pages()
	defer pages.Close()
	var sum int64
	for {
		page, err := pages.ReadPage()
		if errors.Is(err, io.EOF) {
			return sum, nil
		}
		if err != nil {
			return 0, err
		}
		values := page.Data()
		for _, cents := range values.Int64() {
			sum += cents
		}
		parquet.Release(page)
	}
}

func objectParquet(e *env) error {
	file, want, err := writeParquet(e.size(2_000_000, 8000))
	if err != nil {
		return err
	}
	size := int64(len(file))
	source := &slowSource{content: bytes.NewReader(file), size: size}
	type result struct{ milliseconds, requests, mebibytes series }
	var direct, cold, cached, restarted result

	// measure times read, which passes a reader of the file to its argument.
	measure := func(into *result, read func(sum func(io.ReaderAt) error) error) error {
		start := time.Now()
		err := read(func(r io.ReaderAt) error {
			got, err := sumColumn(r, size)
			if err == nil && got != want {
				err = fmt.Errorf("the sum is %d, want %d", got, want)
			}
			return err
		})
		into.milliseconds = append(into.milliseconds, millisecondsSince(start))
		into.requests = append(into.requests, float64(source.requests.Swap(0)))
		into.mebibytes = append(into.mebibytes, float64(source.sent.Swap(0))/(1<<20))
		return err
	}
	measureCache := func(into *result, cache *object.Cache) error {
		return measure(into, func(sum func(io.ReaderAt) error) error {
			return withReader(cache, "a", func(r *object.Reader) error { return sum(r) })
		})
	}

	for range e.rounds {
		dir, err := os.MkdirTemp(e.dir, "parquet")
		if err != nil {
			return err
		}
		source.down.Store(false)
		err = errors.Join(
			measure(&direct, func(sum func(io.ReaderAt) error) error { return sum(source) }),
			withCache(dir, source, func(cache *object.Cache) error {
				return errors.Join(measureCache(&cold, cache), measureCache(&cached, cache))
			}))
		if err != nil {
			return err
		}
		source.down.Store(true)
		if err := dropPageCache(dir); err != nil && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
		if err := withCache(dir, source, func(cache *object.Cache) error { return measureCache(&restarted, cache) }); err != nil {
			return err
		}
	}

	row := func(name string, r *result) []string {
		return []string{name, r.milliseconds.format(1), fmt.Sprint(medianOf(r.requests)), fmt.Sprintf("%.1f", medianOf(r.mebibytes))}
	}
	e.table(fmt.Sprintf("The sum of one column of a Parquet file of %d MiB, in eight row groups.", size>>20),
		[]string{"", "ms", "requests", "MiB fetched"}, [][]string{
			row("direct", &direct),
			row("cold", &cold),
			row("cached", &cached),
			row("after a restart, from the disk, with the Source down", &restarted),
		})
	return nil
}
