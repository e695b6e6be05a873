package warm

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"time"

	"github.com/cespare/xxhash/v2"
	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// The names inside the bbolt file.
const (
	formatVersion = 1
	topBucket     = "readthrough"
	stateKey      = "about"
	blockPrefix   = 'b'
	dataKey       = "readthrough:data" // its length makes up blockLead
)

func blockKey(id blockID) []byte {
	return binary.BigEndian.AppendUint64([]byte{blockPrefix}, uint64(id))
}

// A state describes a file as of one commit.
type state struct {
	seq      uint64 // counts commits, and carries on from one file to the next
	capacity int64
	clock    Clock
	serial   blockID
	digest   uint64 // the sum of the blocks' sums, which shows a block that is missing or from another time
}

const stateSize = 4 + 6*8 + 8

func (s state) encode() []byte {
	b := le.AppendUint32(nil, formatVersion)
	for _, n := range []uint64{s.seq, uint64(s.capacity), uint64(s.clock.Now), uint64(s.clock.Lead), uint64(s.serial), s.digest} {
		b = le.AppendUint64(b, n)
	}
	return le.AppendUint64(b, xxhash.Sum64(b))
}

func parseState(b []byte) (state, error) {
	if err := checkVersioned(b, stateSize); err != nil {
		return state{}, err
	}
	word := func(i int) int64 { return int64(le.Uint64(b[4+8*i:])) }
	s := state{uint64(word(0)), word(1), Clock{word(2), word(3)}, blockID(word(4)), uint64(word(5))}
	if s.capacity <= 0 || s.serial > serialMask/2 {
		return state{}, fmt.Errorf("%w: the state is out of range", ErrDamaged)
	}
	return s, nil
}

// checkVersioned checks bytes that begin with the format's version and end with their checksum, as they will in every version.
func checkVersioned(b []byte, size int) error {
	n := len(b) - 8
	switch {
	case n < 4 || le.Uint64(b[n:]) != xxhash.Sum64(b[:n]):
		return fmt.Errorf("%w: the state fails its checksum", ErrDamaged)
	case le.Uint32(b) > formatVersion:
		return fmt.Errorf("format version %d is newer than version %d, the last that this program reads", le.Uint32(b), formatVersion)
	case le.Uint32(b) != formatVersion || len(b) != size:
		return fmt.Errorf("%w: the state is malformed", ErrDamaged)
	}
	return nil
}

// A file stores blocks in bbolt, each in a nested bucket of its own. Such a bucket is one run of pages that stays
// where it is until the block is dropped, so a commit writes little but the new blocks, and a reader needs only an offset.
type file struct {
	reader
	cfg      *Config
	db       *bolt.DB
	state    state
	panicked bool // db may hold its locks for ever
}

// openBolt hands the file, which is new or has passed checkPages, to bbolt.
func (f *file) openBolt(path string) error {
	opts := &bolt.Options{
		Timeout:      time.Second, // the marker's lock has kept out all but other bbolt tools
		PageSize:     pageSize,
		FreelistType: bolt.FreelistMapType,
		NoStatistics: true,
	}
	if runtime.GOOS != "windows" { // where bbolt rounds the file up to the size of its mapping
		opts.MaxSize = int(min(diskBound(f.cfg.Capacity)-pageSize, math.MaxInt))
	}
	return f.cfg.do("open", func() (err error) {
		if f.db, err = bolt.Open(path, 0o600, opts); err == nil {
			f.db.AllocSize = 4 << 20
		}
		return err
	})
}

// commit applies b, and returns the offset of each of its blocks. After an error the file is as it was,
// unless the error is ErrDamaged: then it must not be used again.
func (f *file) commit(b *batch) (offsets []int64, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			f.panicked, err = true, fmt.Errorf("%w: bbolt: %v", ErrDamaged, r)
		}
	}()

	next := f.state
	next.seq++
	next.capacity, next.serial = f.cfg.Capacity, b.serial
	if !f.cfg.Existing {
		next.clock = f.cfg.Clock()
	}
	txID := math.MaxInt
	buckets := make([]*bolt.Bucket, len(b.blocks))
	err = f.cfg.do("commit", func() error {
		if len(b.blocks) >= largeBatch && f.os != nil {
			defer startWriteback(f.os)()
		}
		return f.db.Update(func(tx *bolt.Tx) error {
			txID = tx.ID()
			if err := apply(tx, b, &next, buckets); err != nil {
				return fmt.Errorf("%w: %w", ErrDamaged, err)
			}
			return nil
		})
	})
	if err == nil {
		err = f.cfg.do("committed", func() error { return nil })
	}
	if err != nil {
		if errors.Is(err, bolterrors.ErrMaxSizeReached) || !f.isBefore(txID) {
			return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		return nil, err
	}
	f.state = next
	for _, bucket := range buckets {
		offsets = append(offsets, int64(bucket.Root())*pageSize+blockLead)
	}
	return offsets, nil
}

// isBefore reports whether a failed transaction has left no trace. If only its last sync failed,
// bbolt counts it as made, but nobody knows what the disk holds.
func (f *file) isBefore(txID int) (before bool) {
	return f.db.View(func(tx *bolt.Tx) error {
		before = tx.ID() < txID
		return nil
	}) == nil && before
}

// apply makes b's changes in tx and in s, and fills buckets with those of b's blocks.
func apply(tx *bolt.Tx, b *batch, s *state, buckets []*bolt.Bucket) error {
	top, err := tx.CreateBucketIfNotExists([]byte(topBucket))
	if err != nil {
		return err
	}
	top.FillPercent = 0.9
	for _, id := range b.drops {
		if old := top.Bucket(blockKey(id)); old != nil { // it may never have been written
			s.digest -= head(old.Get([]byte(dataKey))).sum()
			if err := top.DeleteBucket(blockKey(id)); err != nil {
				return err
			}
		}
	}
	for i, buf := range b.blocks {
		if buckets[i], err = top.CreateBucketIfNotExists(blockKey(buf.id)); err != nil {
			return err
		}
		if old := buckets[i].Get([]byte(dataKey)); old != nil { // it was written while it was open
			s.digest -= head(old).sum()
		}
		buf.finish()
		s.digest += head(buf.data[:]).sum()
		if err := buckets[i].Put([]byte(dataKey), buf.data[:]); err != nil {
			return err
		}
	}
	return top.Put([]byte(stateKey), s.encode())
}

// close releases the file. No read may be under way.
func (f *file) close() error {
	err := f.reader.close()
	switch {
	case f.db == nil:
	case f.panicked:
		// Give back the space, which the mapping would hold if Close hung.
		_ = os.Truncate(f.db.Path(), 0)
		go f.db.Close()
	default:
		err = errors.Join(err, f.db.Close())
	}
	return err
}
