package main

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/akrylysov/pogreb"
	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	bolt "go.etcd.io/bbolt"

	"github.com/readthrough/readthrough"
)

// A diskStore is a contender on disk. One goroutine writes, and any number read.
type diskStore interface {
	// put stores a value and deletes the keys that it evicts. The value stays as it is until flush.
	put(key, value []byte, evicted diskKeys) error
	// flush returns when all that was put is durable.
	flush() error
	// get appends key's value to dst.
	get(dst, key []byte) ([]byte, error)
	Close() error
}

type diskContender struct {
	name string
	open func(dir string, capacity int64) (diskStore, error)
}

var diskContenders = []diskContender{
	{"readthrough", func(dir string, capacity int64) (diskStore, error) { return openOurs(dir, capacity, 0, nil) }},
	{"plain bbolt", func(dir string, _ int64) (diskStore, error) { return openBolt(dir) }},
	{"pebble", openPebble},
	{"badger", openBadger},
	{"pogreb", openPogreb},
}

// diskBatchBytes is what a rival gathers for one batch.
const diskBatchBytes = 4 << 20

type ourStore struct {
	*readthrough.Cache
	byLoad bool
}

func openOurs(dir string, capacity, hotBytes int64, store readthrough.Store) (ourStore, error) {
	c, err := readthrough.Open(dir, store, &readthrough.Options{HotBytes: max(hotBytes, 1<<20), WarmBytes: capacity, AsyncInvalidation: true})
	return ourStore{c, store != nil}, err
}

// put leaves eviction to the cache, which pays for choosing its victims as no rival does.
func (s ourStore) put(key, value []byte, _ diskKeys) error {
	if s.byLoad {
		b, err := s.GetBuffer(context.Background(), key)
		return errors.Join(err, b.Close())
	}
	return s.Set(context.Background(), key, value)
}

func (s ourStore) flush() error {
	if err := s.Sync(context.Background()); err != nil {
		return err
	}
	if stats := s.Stats(); stats.DroppedWrites+stats.Corruptions > 0 {
		return errors.New("readthrough dropped writes")
	}
	return nil
}

func (s ourStore) get(dst, key []byte) ([]byte, error) {
	return s.AppendValue(context.Background(), dst, key)
}

// boltStore maps the user's key to its value, and commits sorted batches.
type boltStore struct {
	*bolt.DB
	batch [][2][]byte // a nil value deletes
	bytes int
}

var boltBucket = []byte("cache")

func openBolt(dir string) (*boltStore, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	db, err := bolt.Open(filepath.Join(dir, "bolt.db"), 0o600, &bolt.Options{
		Timeout: time.Second, FreelistType: bolt.FreelistMapType, NoStatistics: true, InitialMmapSize: 1 << 30,
	})
	if err != nil {
		return nil, err
	}
	return &boltStore{DB: db}, db.Update(func(tx *bolt.Tx) error {
		_, err := tx.CreateBucketIfNotExists(boltBucket)
		return err
	})
}

func (s *boltStore) put(key, value []byte, evicted diskKeys) error {
	for i := range evicted {
		s.batch = append(s.batch, [2][]byte{evicted[i][:], nil})
	}
	s.batch = append(s.batch, [2][]byte{key, value})
	s.bytes += len(key) + len(value)
	if s.bytes >= diskBatchBytes {
		return s.flush()
	}
	return nil
}

func (s *boltStore) flush() error {
	batch := s.batch
	s.batch, s.bytes = batch[:0], 0
	slices.SortStableFunc(batch, func(a, b [2][]byte) int { return bytes.Compare(a[0], b[0]) })
	return s.Update(func(tx *bolt.Tx) (err error) {
		b := tx.Bucket(boltBucket)
		for _, op := range batch {
			if op[1] == nil {
				err = b.Delete(op[0])
			} else {
				err = b.Put(op[0], op[1])
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *boltStore) get(dst, key []byte) ([]byte, error) {
	err := s.View(func(tx *bolt.Tx) error {
		dst = append(dst, tx.Bucket(boltBucket).Get(key)...)
		return nil
	})
	return dst, err
}

type pebbleStore struct {
	*pebble.DB
	batch *pebble.Batch
}

type quietPebble struct{ pebble.Logger }

func (quietPebble) Infof(string, ...any) {}

// openPebble gives it a block cache that holds all the data, bloom filters, and no compression, which random values defeat.
func openPebble(dir string, capacity int64) (diskStore, error) {
	opts := &pebble.Options{
		CacheSize: 2*capacity + 256<<20, MemTableSize: 64 << 20, MemTableStopWritesThreshold: 4,
		FormatMajorVersion: pebble.FormatNewest, Logger: quietPebble{pebble.DefaultLogger},
	}
	for i := range opts.Levels {
		opts.Levels[i].FilterPolicy = bloom.FilterPolicy(10)
	}
	opts.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	db, err := pebble.Open(dir, opts)
	if err != nil {
		return nil, err
	}
	return &pebbleStore{db, db.NewBatch()}, nil
}

func (s *pebbleStore) put(key, value []byte, evicted diskKeys) error {
	for i := range evicted {
		if err := s.batch.Delete(evicted[i][:], nil); err != nil {
			return err
		}
	}
	if err := s.batch.Set(key, value, nil); err != nil || s.batch.Len() < diskBatchBytes/8 { // its batches keep up to 1 MiB for reuse
		return err
	}
	return s.commit(pebble.NoSync)
}

func (s *pebbleStore) commit(how *pebble.WriteOptions) error {
	defer s.batch.Reset()
	return s.batch.Commit(how)
}

func (s *pebbleStore) flush() error {
	return errors.Join(s.batch.LogData(nil, nil), s.commit(pebble.Sync))
}

func (s *pebbleStore) get(dst, key []byte) ([]byte, error) {
	value, closer, err := s.Get(key)
	if err != nil {
		return dst, err
	}
	dst = append(dst, value...)
	return dst, closer.Close()
}

// badgerStore has up to four batches in flight, as much as readthrough's queue holds. Its WriteBatch would not do:
// it does not count large values, so it would keep a whole round in memory, unreadable, and write only what survives.
type badgerStore struct {
	*badger.DB
	batch    *badger.Txn
	bytes    int
	inFlight []chan error
}

// openBadger keeps values of 1 KiB and more out of the tree. Its value log is never collected, so it only grows.
func openBadger(dir string, _ int64) (diskStore, error) {
	db, err := badger.Open(badger.DefaultOptions(dir).WithLogger(nil).WithCompression(options.None).
		WithBlockCacheSize(0).WithDetectConflicts(false).WithValueThreshold(1024).WithMetricsEnabled(false))
	if err != nil {
		return nil, err
	}
	return &badgerStore{DB: db, batch: db.NewTransaction(true)}, nil
}

func (s *badgerStore) put(key, value []byte, evicted diskKeys) error {
	for i := range evicted {
		if err := s.batch.Delete(evicted[i][:]); err != nil {
			return err
		}
	}
	s.bytes += len(key) + len(value)
	if s.bytes < diskBatchBytes {
		return s.batch.Set(key, value)
	}
	return errors.Join(s.batch.Set(key, value), s.commit(3))
}

// commit sends the batch off, and waits until at most so many are in flight.
func (s *badgerStore) commit(inFlight int) (err error) {
	done := make(chan error, 1)
	s.batch.CommitWith(func(err error) { done <- err })
	s.batch, s.bytes = s.NewTransaction(true), 0
	for s.inFlight = append(s.inFlight, done); len(s.inFlight) > inFlight; s.inFlight = s.inFlight[1:] {
		err = errors.Join(err, <-s.inFlight[0])
	}
	return err
}

func (s *badgerStore) flush() error { return errors.Join(s.commit(0), s.Sync()) }

func (s *badgerStore) get(dst, key []byte) ([]byte, error) {
	err := s.View(func(txn *badger.Txn) error {
		item, err := txn.Get(key)
		if err != nil {
			return err
		}
		return item.Value(func(value []byte) error {
			dst = append(dst, value...)
			return nil
		})
	})
	return dst, err
}

func (s *badgerStore) Close() error {
	s.batch.Discard()
	return s.DB.Close()
}

type pogrebStore struct{ *pogreb.DB }

// openPogreb leaves compaction off, so its log only grows.
func openPogreb(dir string, _ int64) (diskStore, error) {
	db, err := pogreb.Open(dir, nil)
	return pogrebStore{db}, err
}

func (s pogrebStore) put(key, value []byte, evicted diskKeys) error {
	for i := range evicted {
		if err := s.Delete(evicted[i][:]); err != nil {
			return err
		}
	}
	return s.Put(key, value)
}

func (s pogrebStore) flush() error { return s.Sync() }

// get returns pogreb's own copy where that saves it another.
func (s pogrebStore) get(dst, key []byte) ([]byte, error) {
	value, err := s.Get(key)
	if len(dst) == 0 {
		return value, err
	}
	return append(dst, value...), err
}
