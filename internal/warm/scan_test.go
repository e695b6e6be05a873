package warm

import (
	"fmt"
	"testing"
)

func TestAllYieldsEachKeyOnceWhileRecordsAreReplaced(t *testing.T) {
	const keys = 3000
	tier, value := mustStart(t, testConfig(t.TempDir(), 64<<20)), make([]byte, 1000)
	defer tier.Close()
	putAll := func() {
		for i := range keys {
			put(tier, fmt.Sprint(i), value)
		}
		must(t, flush(tier))
	}
	putAll()
	seen := map[string]int{}
	for item := range tier.All() {
		seen[string(item.Key)]++
		if string(item.Meta) != testMeta || item.ValueLen != len(value) {
			t.Fatalf("key %s has the meta %q and %d bytes", item.Key, item.Meta, item.ValueLen)
		}
		if len(seen) == keys/3 {
			putAll()
		}
	}
	for i := range keys {
		if n := seen[fmt.Sprint(i)]; n != 1 {
			t.Fatalf("key %d came %d times", i, n)
		}
	}
}

func TestExpiredYieldsWhatIsDueFromSummariesAndBlocks(t *testing.T) {
	cfg := testConfig(t.TempDir(), 64<<20)
	cfg.Expires = func(meta []byte) int64 { return int64(meta[0]) }
	tier := mustStart(t, cfg)
	for i := range 6000 {
		size := []int{1000, 0}[i/3000] // blocks of the small ones are not in a summary
		r := NewRecord(fmt.Append(nil, i), []byte{byte(10 + i%3*10)}, make([]byte, size))
		tier.Reserve(t.Context(), &r)
		tier.Put(&r)
	}
	must(t, tier.Close())
	tier = mustStart(t, cfg)
	defer tier.Close()
	for _, step := range []struct{ now, count, next int64 }{{5, 0, 10}, {10, 2000, 20}, {15, 0, 20}, {30, 4000, Never}} {
		var count int64
		for item := range tier.Expired(step.now) {
			if tier.Holds(item) && int64(item.Meta[0]) <= step.now {
				tier.Delete(item.Key)
				count++
			}
		}
		if count != step.count || tier.NextExpiry() != step.next {
			t.Fatalf("at %d, %d records expired and the next is at %d; want %+v", step.now, count, tier.NextExpiry(), step)
		}
	}
}
