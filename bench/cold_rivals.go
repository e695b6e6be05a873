package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// coldData is what each contender holds.
type coldData struct {
	keys   diskKeys
	values diskValues
}

// A coldOpener prepares a contender under dir, where readthrough's files are in "ours".
type coldOpener func(dir string, data coldData) (c *coldContender, closeFiles func(), err error)

// storeContender reads from a store whose files are in dir.
func (d coldData) storeContender(name string, s diskStore, dir string) *coldContender {
	return &coldContender{
		name: name,
		drop: func() error { return dropPageCache(dir) },
		read: func(buf []byte, i int) error {
			value, err := s.get(buf[:0], d.keys[i][:])
			if err != nil {
				return err
			}
			return d.values.check(d.keys[i][:], value)
		},
	}
}

func openPread(dir string, data coldData) (*coldContender, func(), error) {
	return preadContender(dir, data, func(*os.File) error { return nil })
}

func openRandomPread(dir string, data coldData) (*coldContender, func(), error) {
	return preadContender(dir, data, turnOffReadAhead)
}

// preadContender reads as many bytes as a value has from readthrough's own file. Each key has its own place there.
func preadContender(dir string, data coldData, prepare func(*os.File) error) (*coldContender, func(), error) {
	dir = filepath.Join(dir, "ours")
	f, err := os.Open(filepath.Join(dir, "readthrough.db"))
	if err != nil {
		return nil, nil, err
	}
	stride := int64(diskSize{value: data.values.size}.charge() - 11) // a record, without what is charged for bookkeeping
	c := &coldContender{
		name: "pread",
		drop: func() error { return dropPageCache(dir) },
		read: func(buf []byte, i int) error {
			_, err := f.ReadAt(buf, int64(i)*stride)
			return err
		},
	}
	return c, func() { _ = f.Close() }, prepare(f)
}

// openColdPebble compacts it fully, so that a read looks in one table. Its block cache has room for all its indexes.
func openColdPebble(dir string, data coldData) (*coldContender, func(), error) {
	dir = filepath.Join(dir, "pebble")
	s, err := openPebble(dir, 128<<20)
	if err != nil {
		return nil, nil, err
	}
	db := s.(*pebbleStore)
	err = errors.Join(data.values.load(s, data.keys), db.Flush())
	if err == nil {
		err = db.Compact(context.Background(), []byte{0}, []byte("\xff\xff\xff\xff\xff\xff\xff\xff\xff"), true)
	}
	if err != nil {
		return nil, nil, errors.Join(err, s.Close())
	}
	syncDisks()
	return data.storeContender("pebble", s, dir), func() { _ = s.Close() }, nil
}

// openFilePerKey spreads the files over 256 directories. Their names and inodes stay in the kernel's memory.
func openFilePerKey(dir string, data coldData) (*coldContender, func(), error) {
	path := func(i int) string { return fmt.Sprintf("%s/files/%02x/%x", dir, i%256, data.keys[i]) }
	const writers = 2
	_, err := timeThreads(writers, func(writer int) error {
		for i := writer; i < len(data.keys); i += writers {
			if i < 256 {
				if err := os.MkdirAll(filepath.Dir(path(i)), 0o700); err != nil {
					return err
				}
			}
			if err := os.WriteFile(path(i), data.values.of(data.keys[i][:]), 0o600); err != nil {
				return err
			}
		}
		return nil
	})
	syncDisks()
	for i := 0; i < len(data.keys) && err == nil; i++ {
		err = dropFile(path(i))
	}
	return &coldContender{
		name: "files",
		drop: func() error { return nil }, // no file is read twice
		read: func(buf []byte, i int) error {
			f, err := os.Open(path(i))
			if err != nil {
				return err
			}
			defer f.Close()
			if _, err := io.ReadFull(f, buf); err != nil {
				return err
			}
			return data.values.check(data.keys[i][:], buf)
		},
	}, func() {}, err
}
