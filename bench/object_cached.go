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
	size, chunkBytes   int64
	source             *slowSource
	cacheDir, plainDir string
}

// newCachedObject fills a cache, whose ChunkBytes is the default if chunkBytes is 0. It takes the Source down afterwards.
func newCachedObject(e *env, size, chunkBytes int64) (*cachedObject, error) {
	dir, err := os.MkdirTemp(e.dir, "cached")
	if err != nil {
		return nil, err
	}
	o := &cachedObject{content: newPattern(), size: size, chunkBytes: chunkBytes, cacheDir: dir, plainDir: dir + "-plain"}
	o.source = &slowSource{content: o.content, size: size}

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

func (o *cachedObject) writePlain() error {
	if err := os.Mkdir(o.plainDir, 0o700); err != nil {
		return err
	}
	return writeAndSync(filepath.Join(o.plainDir, "a"), io.NewSectionReader(o.content, 0, o.size))
}

func writeAndSync(path string, r io.Reader) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = io.CopyBuffer(struct{ io.Writer }{file}, r, make([]byte, 1<<20))
	return errors.Join(err, file.Sync(), file.Close())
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
	return withChunkSize(o.cacheDir, o.source, o.chunkBytes, func(cache *object.Cache) error {
		return withReader(cache, "a", func(r *object.Reader) error { return f(r) })
	})
}

func objectCached(e *env) error {
	const inMemory, onDisk, random = "cached sequence from the page cache", "cached sequence from the disk", "cached 4 KiB"
	if !e.wants(inMemory) && !e.wants(onDisk) && !e.wants(random) {
		return nil
	}
	o, err := newCachedObject(e, int64(e.size(1<<30, 16<<20)), 0)
	if err != nil {
		return err
	}
	if err := o.writePlain(); err != nil {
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
	small, err := newCachedObject(e, o.size/16, 0)
	if err != nil {
		return err
	}
	if err := small.writePlain(); err != nil {
		return err
	}
	rows = nil
	for _, o := range []*cachedObject{small, o} {
		var plain, cached series
		reads := e.size(5000, 100)
		if _, err := e.takeTurns(plain.record(o.randomTrial(o.withPlain, reads)), cached.record(o.randomTrial(o.withObject, reads))); err != nil {
			return err
		}
		rows = append(rows, []string{fmt.Sprint(o.size>>20, " MiB"), plain.format(1), cached.format(1), ratioOfRounds(cached, plain)})
	}
	e.table("4 KiB at random from a cached object, from the page cache, in µs.", []string{"object", "pread", "ReadAt", "ratio"}, rows)
	return nil
}

// sequences adds a row for each way to read.
func (o *cachedObject) sequences(e *env, rows [][]string, from string, fromDisk bool) ([][]string, error) {
	var plain, byReads, byWriteTo series
	_, err := e.takeTurns(
		plain.record(o.sequenceTrial(o.withPlain, o.plainDir, copyByReads, fromDisk)),
		byReads.record(o.sequenceTrial(o.withObject, o.cacheDir, copyByReads, fromDisk)),
		byWriteTo.record(o.sequenceTrial(o.withObject, o.cacheDir, io.Copy, fromDisk)))
	if err != nil {
		return nil, err
	}
	return append(rows,
		[]string{"from " + from + ", in reads of 32 KiB", plain.format(0), byReads.format(0), ratioOfRounds(byReads, plain)},
		[]string{"from " + from + ", by WriteTo", plain.format(0), byWriteTo.format(0), ratioOfRounds(byWriteTo, plain)},
	), nil
}

// An opener passes a reader of the bytes to its argument: it is withPlain or withObject.
type opener func(func(readerAt) error) error

func (o *cachedObject) sequenceTrial(with opener, dir string, copyAll copyFunc, fromDisk bool) trial {
	read := func() (rate float64, err error) {
		err = with(func(r readerAt) (err error) {
			rate, err = megabytesASecond(copyAll, &checker{pattern: o.content, sampling: true}, r, o.size)
			return err
		})
		return rate, err
	}
	return func() (_ float64, err error) {
		if fromDisk {
			err = dropPageCache(dir)
		} else {
			_, err = read() // the system may have dropped some pages since the last turn
		}
		if err != nil {
			return 0, err
		}
		return read()
	}
}

func (o *cachedObject) randomTrial(with opener, reads int) trial {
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

func objectChunkSizes(e *env) error {
	size := int64(e.size(256<<20, 4<<20))
	var rows [][]string
	for _, chunkBytes := range []int64{64 << 10, 128 << 10, 256 << 10, 512 << 10, 1 << 20} {
		o, err := newCachedObject(e, size, chunkBytes)
		if err != nil {
			return err
		}
		var inMemory, random, onDisk, scattered series
		_, err = e.takeTurns(
			inMemory.record(o.sequenceTrial(o.withObject, o.cacheDir, copyByReads, false)),
			random.record(o.randomTrial(o.withObject, e.size(500, 10))))
		if err != nil {
			return err
		}
		_, err = e.takeTurns(
			onDisk.record(o.sequenceTrial(o.withObject, o.cacheDir, copyByReads, runtime.GOOS == "linux")),
			scattered.record(o.coldReadTrial(e)))
		if err != nil {
			return err
		}
		rows = append(rows, []string{fmt.Sprint(chunkBytes>>10, " KiB"), scattered.format(1), random.format(0), inMemory.format(0), onDisk.format(0)})
	}
	e.table(fmt.Sprintf("Chunk sizes, with an object of %d MiB.", size>>20),
		[]string{"ChunkBytes", "4 KiB, cold, ms", "4 KiB, cached, µs", "sequence from the page cache, MB/s", "sequence from the disk, MB/s"}, rows)
	return nil
}

// coldReadTrial times a few reads of 4 KiB in an empty cache, in milliseconds each.
func (o *cachedObject) coldReadTrial(e *env) trial {
	const reads = 3
	source := &slowSource{content: o.content, size: o.size}
	return func() (milliseconds float64, err error) {
		dir, err := os.MkdirTemp(e.dir, "cold")
		if err != nil {
			return 0, err
		}
		err = withChunkSize(dir, source, o.chunkBytes, func(cache *object.Cache) error {
			return withReader(cache, "a", func(r *object.Reader) error {
				start, buf := time.Now(), make([]byte, 4<<10)
				for i := range int64(reads) {
					offset := o.size / (reads + 1) * (reads - i)
					if _, err := r.ReadAt(buf, offset); err != nil {
						return err
					}
					if err := o.content.check(buf, offset); err != nil {
						return err
					}
				}
				milliseconds = millisecondsSince(start) / reads
				return nil
			})
		})
		return milliseconds, err
	}
}
