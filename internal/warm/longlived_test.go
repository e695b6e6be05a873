package warm

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"sync"
	"testing"
)

// putBurst puts 256 records of 4,000 bytes, numbered from first on, of which every fourth is long-lived if hints is set.
// No commit ends meanwhile, so the tier is as busy on any machine.
func putBurst(t *testing.T, tier *Tier, commits *sync.Mutex, first int, hints bool) {
	t.Helper()
	commits.Lock()
	defer commits.Unlock()
	for n := first; n < first+burstRecords; n++ {
		r := testRecord(fmt.Sprint(n), burstValue(n))
		r.LongLived = hints && n%4 == 0
		if !putRecord(tier, r) {
			t.Fatalf("the tier refuses record %d", n)
		}
	}
}

const burstRecords = 256

func burstValue(n int) []byte { return bytes.Repeat(fmt.Appendf(nil, "%08d", n), 500) }

// startHoldable starts a tier whose commits wait for the lock that is returned.
func startHoldable(t *testing.T, cfg Config) (*Tier, *sync.Mutex) {
	t.Helper()
	commits := new(sync.Mutex)
	cfg.Hooks.Fault = func(op string) error {
		if op == "commit" {
			commits.Lock()
			defer commits.Unlock()
		}
		return nil
	}
	return mustStart(t, cfg), commits
}

func TestLongLivedRecordsSpareTheCleaner(t *testing.T) {
	const shortLife, longLife = 1, 20 // in bursts
	moved := func(hints bool) int64 {
		cfg := testConfig(t.TempDir(), 8<<20)
		cfg.Hooks.Tight = true
		tier, commits := startHoldable(t, cfg)
		defer tier.Close()
		for burst := range 40 {
			for i := range burstRecords {
				life := shortLife
				if i%4 == 0 {
					life = longLife
				}
				tier.Delete(fmt.Append(nil, (burst-life)*burstRecords+i))
			}
			putBurst(t, tier, commits, burst*burstRecords, hints)
			must(t, flush(tier))
		}
		checkAccounts(t, tier.log.Load())
		return tier.Stats().Moved
	}
	with, without := moved(true), moved(false)
	if without == 0 || with > without/3 {
		t.Errorf("the cleaner moved %d records with the hints, and %d without", with, without)
	}
}

func TestLongLivedRecordIsDurableWithItsTicket(t *testing.T) {
	cfg := testConfig(t.TempDir(), 8<<20)
	tier, commits := startHoldable(t, cfg)
	defer tier.Close()
	const first = 1 // so that the last record is long-lived
	putBurst(t, tier, commits, first, true)
	must(t, flush(tier))
	isAmongMoves := func(n int) bool { return tier.log.Load().find(tier.cfg.hash(fmt.Append(nil, n))).id.kind() == moves }
	if !isAmongMoves(burstRecords) && !isAmongMoves(burstRecords-4) { // a commit may have begun just before one of them
		t.Fatal("the last long-lived records are not among the moves")
	}

	crashed := t.TempDir()
	commits.Lock()
	err := os.CopyFS(crashed, os.DirFS(cfg.Dir))
	commits.Unlock()
	must(t, err)
	after := mustStart(t, testConfig(crashed, cfg.Capacity))
	defer after.Close()
	value, meta := make([]byte, 4000), make([]byte, len(testMeta))
	for n := first; n < first+burstRecords; n++ {
		_, _, err := after.Read(fmt.Append(nil, n), value, meta)
		if err != nil || !bytes.Equal(value, burstValue(n)) {
			t.Fatalf("record %d after a crash: %.8q, error %v", n, value, err)
		}
	}
}

// A batch takes all moves, so the hint must not be a way around the file's limit.
func TestLongLivedRecordsKeepToTheLimit(t *testing.T) {
	cfg := testConfig(t.TempDir(), 1<<20)
	cfg.Hooks.Tight = true
	tier := mustStart(t, cfg)
	for n := 0; ; n++ {
		r := testRecord(fmt.Sprint(n), burstValue(n))
		r.LongLived = n%8 != 0
		if !putRecord(tier, r) {
			break
		}
		if n > 20_000 {
			t.Fatal("the tier takes records without end")
		}
	}
	if err := tier.Close(); !errors.Is(err, errNoRoom) {
		t.Errorf("Close: %v, want %v", err, errNoRoom)
	}

	cfg.Capacity = 64 << 20
	tier = mustStart(t, cfg)
	defer tier.Close()
	cfg.Capacity = 1 << 20
	if stored, limit := tier.Len()*4000, int64(cfg.blockLimit())*blockRoom; stored == 0 || stored > limit {
		t.Errorf("the file has %d bytes of values, and its limit is %d", stored, limit)
	}
}
