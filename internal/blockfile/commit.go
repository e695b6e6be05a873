package blockfile

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/readthrough/readthrough/internal/osfile"
)

const (
	growthStep  = 4 << 20
	largeCommit = 32 // blocks
)

// A Change is what one commit does.
type Change struct {
	State  []byte
	Add    []NewBlock // bbolt gives them the first free pages, in this order
	Remove []Name
}

// A NewBlock is a block to add. Its Data has BlockSize bytes.
type NewBlock struct {
	ID   uint64
	Data []byte
}

// Prepare makes sure that the disk has the last commit that succeeded, and hands the file to bbolt.
// It does nothing if bbolt has the file.
//
// A process may have died before its last sync, and a sync that fails leaves the disk in doubt. In both cases the
// commit before is whole, and so is the new one if its meta page was written. Writing both meta pages again decides
// between them. A sync alone would not, since the kernel does not retry a page that it has failed to write.
func (f *File) Prepare() error {
	if f.db != nil {
		return nil
	}
	err := f.do("sync", f.restore)
	if err == nil {
		err = f.openBolt()
	}
	if err != nil {
		f.failed = true
	}
	return err
}

func (f *File) restore() error {
	if f.repairedFreelist != nil {
		if _, err := f.os.WriteAt(f.repairedFreelist, int64(f.meta.freelist)*PageSize); err != nil {
			return err
		}
	}
	if _, err := f.os.WriteAt(f.meta.raw, 0); err != nil {
		return err
	}
	if err := f.os.Sync(); err != nil {
		return err
	}
	f.repairedFreelist = nil

	// bbolt maps the whole file. One that was cut short must be long enough again,
	// and one that could not be mapped should be no longer than it has to be.
	size := int64(f.meta.pages) * PageSize
	if f.failed || f.Size() < size {
		return f.os.Truncate(size)
	}
	return nil
}

func (f *File) openBolt() error {
	opts := &bolt.Options{
		Timeout:      time.Second, // the caller's lock has kept out all but other bbolt tools
		PageSize:     PageSize,
		NoStatistics: true,
		OpenFile:     f.openAgain,

		// This list hands out the first pages that fit. The blocks of a commit then lie side by side where they can,
		// and the runs at the end of the file stay free for the list itself.
		FreelistType: bolt.FreelistArrayType,
	}
	if f.opts.changeBolt != nil {
		f.opts.changeBolt(opts)
	}
	return f.do("open", func() (err error) {
		defer f.catchPanic(debug.SetPanicOnFault(true), &err)
		db, err := bolt.Open(f.path, 0o600, opts)
		if err != nil {
			return err
		}
		db.AllocSize = growthStep
		f.db = db
		return nil
	})
}

// openAgain gives bbolt a handle of its own. It must be of the file that has been checked, whatever is at the path now.
func (f *File) openAgain(string, int, os.FileMode) (*os.File, error) {
	again, err := os.OpenFile(f.path, os.O_RDWR, 0)
	if !osfile.Removed(f.os, f.path) {
		return again, err
	}
	if err == nil {
		_ = again.Close()
	}
	return nil, ErrRemoved
}

func (f *File) closeBolt() error {
	db := f.db
	if db == nil {
		return nil
	}
	f.db = nil
	return db.Close()
}

// catchPanic is deferred with the result of debug.SetPanicOnFault(true). bbolt panics when it meets damage.
func (f *File) catchPanic(panicOnFault bool, err *error) {
	debug.SetPanicOnFault(panicOnFault)
	if r := recover(); r != nil {
		f.panicked = f.db != nil
		*err = fmt.Errorf("%w: bbolt: %v", ErrDamaged, r)
	}
}

// Commit makes a change durable, and returns the blocks that it has added.
//
// After ErrDamaged or ErrRemoved the file must be closed. After any other error the change has not been made, and Commit
// may be called again. Only a crash before that call can still leave the change in the file, and then whole.
func (f *File) Commit(c Change) ([]Block, error) {
	if err := f.Prepare(); err != nil {
		return nil, err
	}
	if err := f.prepareRemoval(c.Remove); err != nil {
		return nil, err
	}
	var tx transaction
	err := f.do("commit", func() error { return f.update(&tx, c) })
	if err == nil {
		err = f.do("committed", func() error { return nil })
	}
	if errors.Is(err, ErrDamaged) {
		return nil, err
	}
	if err != nil {
		// bbolt may have lost its mapping, or may count the commit as made. Prepare starts it afresh.
		f.failed = true
		_ = f.closeBolt()
		_ = f.Prepare() // if this fails, the next commit tries again
		return nil, err
	}
	if osfile.Removed(f.os, f.path) {
		return nil, ErrRemoved // a commit counts only if the next Open will find it
	}
	return f.readBack(&tx)
}

// A transaction is a Change on its way into bbolt.
type transaction struct {
	top, data *bolt.Bucket
	names     names
	added     []Name
}

func (f *File) update(t *transaction, c Change) (err error) {
	defer f.catchPanic(debug.SetPanicOnFault(true), &err)
	if len(c.Add) >= largeCommit {
		stop := startWriteback(f.os)
		defer stop()
	}
	t.names = f.names
	return f.db.Update(func(tx *bolt.Tx) error {
		if err := t.apply(tx, c); err != nil {
			return fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		return nil
	})
}

func (t *transaction) apply(tx *bolt.Tx, c Change) error {
	if err := t.openBuckets(tx); err != nil {
		return err
	}
	for _, name := range c.Remove {
		if err := t.remove(name); err != nil {
			return err
		}
	}
	if err := t.add(c.Add); err != nil {
		return err
	}
	return errors.Join(t.top.Put([]byte(stateKey), c.State), t.top.Put([]byte(namesKey), t.names.encode()))
}

// openBuckets creates the buckets if the file is new or of version 1.
func (t *transaction) openBuckets(tx *bolt.Tx) error {
	var err error
	t.top, err = tx.CreateBucketIfNotExists([]byte(topBucket))
	if err != nil {
		return err
	}
	t.data = t.top.Bucket([]byte(dataBucket))
	if t.data != nil {
		return nil
	}
	t.data, err = t.top.CreateBucket([]byte(dataBucket))
	if err != nil {
		return err
	}
	return errors.Join(t.putMagic(seqKey(t.names.next)), t.putMagic([]byte(firstEndKey)), t.putMagic([]byte(lastEndKey)))
}

func (t *transaction) putMagic(key []byte) error { return t.data.Put(key, []byte(blockMagic)) }

func (t *transaction) remove(name Name) error {
	t.names.digest -= name.hash()
	if name.isV1() {
		return t.top.DeleteBucket(name.key())
	}
	return errors.Join(t.data.Delete(name.key()), t.data.Delete(name.dataKey()))
}

func (t *transaction) add(blocks []NewBlock) error {
	t.data.FillPercent = 1 // keys are only ever added at the end
	if len(blocks) == 0 {
		return nil
	}
	if err := t.data.Delete(seqKey(t.names.next)); err != nil {
		return err
	}
	for _, b := range blocks {
		name := Name{Seq: t.names.next, ID: b.ID}
		t.names.next++
		t.names.digest += name.hash()
		t.added = append(t.added, name)
		if err := errors.Join(t.putMagic(name.key()), t.data.Put(name.dataKey(), b.Data)); err != nil {
			return err
		}
	}
	return t.putMagic(seqKey(t.names.next))
}

// readBack finds out where bbolt has put things, and checks that each new block is a leaf of its own.
func (f *File) readBack(t *transaction) ([]Block, error) {
	f.names = t.names
	f.topRoot = uint64(t.top.Root())
	f.dataRoot = uint64(t.data.Root())
	var err error
	f.meta, err = f.readMeta()
	if err != nil {
		return nil, err
	}
	free, _, err := f.readFreelist()
	if err != nil {
		return nil, err
	}
	f.freeBlocks = countFreeBlocks(free)
	blocks, err := f.locateCurrent(t.added)
	if err != nil {
		return nil, err
	}
	for _, b := range blocks {
		if !f.hasLead(b) {
			return nil, damaged("page %d is not the block that was written", b.pageID())
		}
	}
	return blocks, nil
}
