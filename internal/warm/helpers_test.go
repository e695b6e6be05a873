package warm

import (
	"context"
	"log/slog"
	"testing"
	"time"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func testConfig(dir string, capacity int64) Config {
	return Config{
		Dir:      dir,
		Capacity: capacity,
		Logger:   slog.New(slog.DiscardHandler),
		Clock:    func() Clock { return Clock{} },
		Resume:   func(Clock) {},
		Expires:  func([]byte) int64 { return Never },
		Refuse:   func([]byte, int) string { return "" },
		OnLoss:   func() {},
		Hooks:    Hooks{StallTime: time.Hour}, // a busy machine is no sick disk
	}
}

func mustStart(t testing.TB, cfg Config) *Tier {
	t.Helper()
	tier, err := Open(cfg)
	must(t, err)
	tier.Start(func([]byte) {}, func([]byte, int64, int) bool { return true })
	return tier
}

const testMeta = "meta"

func put(tier *Tier, key string, value []byte) bool { return putRecord(tier, testRecord(key, value)) }

func testRecord(key string, value []byte) Record {
	return NewRecord([]byte(key), []byte(testMeta), value)
}

func putRecord(tier *Tier, r Record) bool {
	ok := tier.Reserve(context.Background(), &r)
	if ok {
		tier.Put(&r)
	}
	return ok
}

func flush(tier *Tier) error { return tier.Wait(context.Background(), tier.Ticket()) }

// checkAccounts works out from the index what the table of blocks should say, and compares the two.
func checkAccounts(t testing.TB, l *log) {
	t.Helper()
	l.mu.Lock()
	defer l.mu.Unlock()
	want := map[uint32]*block{}
	for _, slot := range l.blocks.slots {
		want[slot] = &block{}
	}
	for i := range l.index {
		for _, p := range l.index[i].places {
			if p.found() {
				l.eachBlockOf(p, func(slot uint32, bytes int) { want[slot].hold(bytes, p.size()) })
			}
		}
	}
	var live int
	var needed, listed int64
	for id, slot := range l.blocks.slots {
		b := l.blocks.at(slot)
		needed += int64(b.deaths)
		if b.id() != id {
			continue
		}
		live++
		if summary, ok := l.blocks.find(b.summary); ok {
			want[summary.slot].hold(int(b.listing), 0)
			listed += int64(b.listing)
		}
	}
	for id, slot := range l.blocks.slots {
		got := l.blocks.at(slot)
		if got.id() == id && (got.live != want[slot].live || got.cost != want[slot].cost) {
			t.Fatalf("block %#x counts %d live bytes at a cost of %d, want %d and %d", id, got.live, got.cost, want[slot].live, want[slot].cost)
		}
		if got.id() == id && id.holdsRecords() && !got.open && got.live == 0 {
			t.Fatalf("block %#x stays with no record", id)
		}
	}
	dropped := len(l.dropped) + len(l.newlyDropped)
	if live != l.blocks.live || live+dropped != len(l.blocks.slots) || needed != l.journal.needed || listed != l.summaries.liveBytes {
		t.Fatalf("counted %d live and %d dropped of %d blocks, %d needed deaths and %d listed bytes; want %d live, %d deaths and %d bytes",
			l.blocks.live, dropped, len(l.blocks.slots), l.journal.needed, l.summaries.liveBytes, live, needed, listed)
	}
}
