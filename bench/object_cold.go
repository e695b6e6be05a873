package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/readthrough/readthrough/object"
)

func objectColdSequence(e *env) error {
	content := newPattern()
	size := int64(e.size(1<<30, 8<<20))
	source := &slowSource{content: content, size: size}
	var plainFirst, plainRate, first, rate series

	// read times the first byte from start, and returns the rate of the others.
	read := func(r io.Reader, size int64, start time.Time, first *series) (float64, error) {
		sink := &checker{pattern: content}
		if _, err := io.CopyN(sink, r, 1); err != nil {
			return 0, err
		}
		*first = append(*first, millisecondsSince(start))
		return megabytesASecond(copyByReads, sink, r, size-1)
	}
	plain := func() (float64, error) {
		start, length := time.Now(), size/16 // its rate is the same throughout
		body, _, err := source.ReadRange(context.Background(), object.Range{Length: length})
		if err != nil {
			return 0, err
		}
		defer body.Close()
		return read(body, length, start, &plainFirst)
	}
	cached := func() (rate float64, err error) {
		err = withColdCache(e, source, func(cache *object.Cache) error {
			start := time.Now()
			return withReader(cache, "a", func(r *object.Reader) error {
				_, err := read(r, size, start, &first)
				rate = float64(size) / 1e6 / time.Since(start).Seconds()
				return err
			})
		})
		return rate, err
	}
	var diskRate series
	disk := func() (float64, error) {
		path, start, length := filepath.Join(e.dir, "plain"), time.Now(), size/4
		err := writeAndSync(path, io.NewSectionReader(content, 0, length))
		rate := float64(length) / 1e6 / time.Since(start).Seconds()
		return rate, errors.Join(err, os.Remove(path))
	}
	if _, err := e.takeTurns(plainRate.record(plain), rate.record(cached), diskRate.record(disk)); err != nil {
		return err
	}
	e.table(fmt.Sprintf("A cold object of %d MiB, in reads of 32 KiB. The plain download is timed on its first sixteenth, after its first byte.", size>>20),
		[]string{"", "one plain download", "object", "ratio"}, [][]string{
			{"MB/s", plainRate.format(0), rate.format(0), ratioOfRounds(rate, plainRate)},
			{"ms to the first byte", plainFirst.format(1), first.format(1), ratioOfRounds(first, plainFirst)},
		})
	_, err := fmt.Fprintf(e.out, "\nThe disk takes a plain file, with one sync, at %s MB/s.\n", diskRate.format(0))
	return err
}

func objectScattered(e *env) error {
	const size, readBytes = 10 << 30, 4 << 10
	content, reads := newPattern(), e.size(200, 5)
	source := &slowSource{content: content, size: size}
	random := rand.New(rand.NewPCG(1, 1))

	type result struct{ milliseconds, requests, kibibytes series }
	var direct, cached result
	scatter := func(r io.ReaderAt, into *result) error {
		start, buf := time.Now(), make([]byte, readBytes)
		for range reads {
			offset := random.Int64N(size - readBytes)
			if _, err := r.ReadAt(buf, offset); err != nil {
				return err
			}
			if err := content.check(buf, offset); err != nil {
				return err
			}
		}
		n := float64(reads)
		into.milliseconds = append(into.milliseconds, millisecondsSince(start)/n)
		into.requests = append(into.requests, float64(source.requests.Swap(0))/n)
		into.kibibytes = append(into.kibibytes, float64(source.sent.Swap(0))/1024/n)
		return nil
	}
	_, err := e.takeTurns(
		func() (float64, error) { return 0, scatter(source, &direct) },
		func() (float64, error) {
			return 0, withColdCache(e, source, func(cache *object.Cache) error {
				return withReader(cache, "a", func(r *object.Reader) error { return scatter(r, &cached) })
			})
		})
	if err != nil {
		return err
	}
	e.table(fmt.Sprintf("%d scattered reads of 4 KiB in a cold object of 10 GiB. The figures are for each read.", reads),
		[]string{"", "ms", "requests", "KiB fetched"}, [][]string{
			{"a plain request", direct.milliseconds.format(1), direct.requests.format(2), direct.kibibytes.format(0)},
			{"object", cached.milliseconds.format(1), cached.requests.format(2), cached.kibibytes.format(0)},
		})
	return nil
}
