package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/readthrough/readthrough/object"
)

// A cachedObject is the same bytes in a cache and in a plain file, each in a directory of its own.
type cachedObject struct {
	content            pattern
	size               int64
	source             *slowSource
	cacheDir, plainDir string
}

func newCachedObject(e *env, size int64) (*cachedObject, error) {
	dir, err := os.MkdirTemp(e.dir, "cached")
	if err != nil {
		return nil, err
	}
	o := &cachedObject{content: newPattern(), size: size, cacheDir: filepath.Join(dir, "cache"), plainDir: dir + "-plain"}
	o.source = &slowSource{content: o.content, size: size}
	if err := os.Mkdir(o.plainDir, 0o700); err != nil {
		return nil, err
	}
	plain, err := os.Create(filepath.Join(o.plainDir, "a"))
	if err != nil {
		return nil, err
	}
	_, err = io.Copy(plain, io.NewSectionReader(o.content, 0, size))
	if err = errors.Join(err, plain.Sync(), plain.Close()); err != nil {
		return nil, err
	}

	// The first pass fills the cache. The second checks every byte of it, as the timed ones take samples.
	for range 2 {
		err := o.withObject(func(r readerAt) error {
			_, err := megabytesASecond(io.Copy, &checker{pattern: o.content}, r, size)
			return err
		})
		if err != nil {
			return nil, err
		}
		o.source.down.Store(true)
	}
	return o, nil
}

type readerAt interface {
	io.Reader
	io.ReaderAt
}

func (o *cachedObject) withPlain(f func(readerAt) error) error {
	file, err := os.Open(filepath.Join(o.plainDir, "a"))
	if err != nil {
		return err
	}
	return errors.Join(f(file), file.Close())
}

func (o *cachedObject) withObject(f func(readerAt) error) error {
	return withCache(o.cacheDir, o.source, func(cache *object.Cache) error {
		return withReader(cache, "a", func(r *object.Reader) error { return f(r) })
	})
}

func objectCached(e *env) error {
	const inMemory, onDisk, random = "cached sequence from the page cache", "cached sequence from the disk", "cached 4 KiB"
	if !e.wants(inMemory) && !e.wants(onDisk) && !e.wants(random) {
		return nil
	}
	o, err := newCachedObject(e, int64(e.size(1<<30, 16<<20)))
	if err != nil {
		return err
	}
	var rows [][]string
	if e.wants(inMemory) {
		if rows, err = o.sequences(e, rows, "the page cache", false); err != nil {
			return err
		}
	}
	if e.wants(onDisk) && runtime.GOOS == "linux" {
		if rows, err = o.sequences(e, rows, "the disk", true); err != nil {
			return err
		}
	}
	e.table(fmt.Sprintf("A cached object of %d MiB in sequence, in MB/s. The cache has just been opened, and the Source is down.", o.size>>20),
		[]string{"", "a plain file", "object", "ratio"}, rows)

	if !e.wants(random) {
		return nil
	}
	small, err := newCachedObject(e, o.size/16)
	if err != nil {
		return err
	}
	rows = nil
	for _, o := range []*cachedObject{small, o} {
		var plain, cached series
		reads := e.size(20_000, 100)
		if _, err := e.medians(plain.record(o.randomTrial(o.withPlain, reads)), cached.record(o.randomTrial(o.withObject, reads))); err != nil {
			return err
		}
		rows = append(rows, []string{fmt.Sprint(o.size>>20, " MiB"), plain.format(1), cached.format(1), ratio(cached.median(), plain.median())})
	}
	e.table("4 KiB at random from a cached object, from the page cache, in µs.", []string{"object", "pread", "ReadAt", "ratio"}, rows)
	return nil
}

// sequences adds a row for each way to read.
func (o *cachedObject) sequences(e *env, rows [][]string, from string, fromDisk bool) ([][]string, error) {
	trialOf := func(with func(func(readerAt) error) error, dir string, copyAll copyFunc) trial {
		return func() (rate float64, err error) {
			if fromDisk {
				if err := dropPageCache(dir); err != nil {
					return 0, err
				}
			}
			err = with(func(r readerAt) (err error) {
				rate, err = megabytesASecond(copyAll, &checker{pattern: o.content, sampling: true}, r, o.size)
				return err
			})
			return rate, err
		}
	}
	var plain, byReads, byWriteTo series
	_, err := e.medians(
		plain.record(trialOf(o.withPlain, o.plainDir, copyByReads)),
		byReads.record(trialOf(o.withObject, o.cacheDir, copyByReads)),
		byWriteTo.record(trialOf(o.withObject, o.cacheDir, io.Copy)))
	if err != nil {
		return nil, err
	}
	return append(rows,
		[]string{"from " + from + ", in reads of 32 KiB", plain.format(0), byReads.format(0), ratio(byReads.median(), plain.median())},
		[]string{"from " + from + ", by WriteTo", plain.format(0), byWriteTo.format(0), ratio(byWriteTo.median(), plain.median())},
	), nil
}

func (o *cachedObject) randomTrial(with func(func(readerAt) error) error, reads int) trial {
	random := rand.New(rand.NewPCG(2, 2))
	return func() (microseconds float64, err error) {
		err = with(func(r readerAt) error {
			if _, err := io.Copy(io.Discard, r); err != nil { // into the page cache
				return err
			}
			start, buf := time.Now(), make([]byte, 4<<10)
			for range reads {
				offset := random.Int64N(o.size/int64(len(buf))) * int64(len(buf))
				if _, err := r.ReadAt(buf, offset); err != nil {
					return err
				}
				if err := o.content.check(buf[:16], offset); err != nil {
					return err
				}
			}
			microseconds = millisecondsSince(start) * 1e3 / float64(reads)
			return nil
		})
		return microseconds, err
	}
}
