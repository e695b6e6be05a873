package blockfile

import (
	"math/rand/v2"
	"testing"
)

func TestOnlyReadsThatStayCloseAreAScan(t *testing.T) {
	const size = 256 << 10
	var s scan
	random := rand.New(rand.NewPCG(1, 1))
	for range 100_000 {
		if s.note(random.Int64N(1<<30), size) {
			t.Fatal("reads at random in a file of 1 GiB count as a scan")
		}
	}

	// Twelve downloads have written in turns, and are read one after the other.
	const start, downloads, each = 5 << 30, 12, 10
	for i := range int64(downloads * each) {
		isScan := s.note(start+(i%each*downloads+i/each)*size, size)
		if want := i >= minScanBytes/size; isScan != want {
			t.Fatalf("read %d counts as a scan: %v", i, isScan)
		}
	}
	if s.note(0, size) {
		t.Error("the scan goes on after a long step")
	}
}
