package hot

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"
)

func newBiasedLock(t *testing.T) *shardLock {
	l := &shardLock{id: 1, readers: newReaderTable()}
	l.endPeek(l.beginRead())
	if !l.biased.Load() {
		t.Fatal("a lock that was only read is not biased")
	}
	return l
}

func TestHitsLeaveTheShardUnchanged(t *testing.T) {
	for _, cfg := range []Config{{}, {TTL: 1 << 60}, {Path: t.TempDir() + "/cache"}} {
		cfg.MaxBytes = 4 << 20
		c, err := New(cfg)
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		values := map[string][]byte{"small": make([]byte, 100), "in chunks": make([]byte, 200<<10)}
		for key, value := range values {
			if err := c.Set([]byte(key), value); err != nil {
				t.Fatal(err)
			}
		}
		const rounds = 1000
		buf := make([]byte, 200<<10)
		read := func() {
			for range rounds {
				for key := range values {
					c.Get(buf[:0], []byte(key))
					c.Read([]byte(key), buf, nil)
				}
			}
		}
		shards := unsafe.Slice((*byte)(unsafe.Pointer(&c.table[0])), len(c.table)*int(unsafe.Sizeof(shard{})))
		read()
		before := string(shards)
		read()
		if string(shards) != before {
			t.Errorf("hits wrote to a shard, with %+v", cfg)
		}
		if st := c.Stats(); st.Gets != 8*rounds || st.Misses != 0 {
			t.Errorf("%d gets and %d misses were counted for %d hits", st.Gets, st.Misses, 8*rounds)
		}
	}
}

func TestWriterWaitsForAReaderThatHasASlot(t *testing.T) {
	l := newBiasedLock(t)
	slot := l.beginRead()
	if slot == nil {
		t.Fatal("the reader of a biased lock got no slot")
	}
	var locked atomic.Bool
	var writer sync.WaitGroup
	writer.Go(func() {
		l.lock()
		locked.Store(true)
		l.mu.Unlock()
	})
	for l.biased.Load() {
		runtime.Gosched()
	}
	for range 1000 {
		runtime.Gosched()
	}
	if locked.Load() {
		t.Error("the writer got the lock during a read")
	}
	l.endHit(slot)
	writer.Wait()
}

func TestReadersUseTheMutexWhenNoSlotIsFree(t *testing.T) {
	l := newBiasedLock(t)
	held := make([]*readerSlot, len(l.readers)*len(l.readers[0].slots)+1)
	for i := range held {
		held[i] = l.beginRead()
	}
	if l.mu.TryLock() {
		t.Fatal("more readers than slots, and none holds the mutex")
	}
	for _, slot := range held {
		l.endHit(slot)
	}
	st := Stats{Gets: l.hits.Load()}
	l.readers.addTo(&st)
	if st.Gets != int64(len(held)) {
		t.Errorf("%d of %d hits were counted", st.Gets, len(held))
	}
}

func TestLockThatIsWrittenOftenStaysUnbiased(t *testing.T) {
	l := newBiasedLock(t)
	for range 100 {
		l.lock()
		l.mu.Unlock()
		for range minReadsToBias {
			l.endHit(l.beginRead())
		}
		if l.biased.Load() {
			t.Fatal("the lock is biased after a short run of reads")
		}
	}
}

// The writer waits for the bias each time, so that every write races with readers that are taking slots.
func TestReadersNeverOverlapAWriter(t *testing.T) {
	l := newBiasedLock(t)
	var writing, done atomic.Bool
	var readers sync.WaitGroup
	for range 2 {
		readers.Go(func() {
			for i := 1; !done.Load(); i++ {
				slot := l.beginRead()
				if writing.Load() {
					t.Error("a read overlapped a write")
					done.Store(true)
				}
				l.endHit(slot)
				if i%256 == 0 {
					runtime.Gosched()
				}
			}
		})
	}
	for i := 0; i < 20_000 && !done.Load(); i++ {
		for !l.biased.Load() {
			l.endPeek(l.beginRead())
		}
		l.lock()
		writing.Store(true)
		for range 100 {
			done.Load() // a write takes some time
		}
		writing.Store(false)
		l.mu.Unlock()
	}
	done.Store(true)
	readers.Wait()
}

func TestProcessorsShareNoCacheLine(t *testing.T) {
	table := newReaderTable()
	if size, at := unsafe.Sizeof(table[0]), uintptr(unsafe.Pointer(&table[0])); size%128 != 0 || at%128 != 0 {
		t.Errorf("a processor's slots take %d bytes, from address %#x", size, at)
	}
}
