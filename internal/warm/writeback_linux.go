package warm

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// startWriteback keeps the disk busy with f's dirty pages until stop is called. bbolt writes all the pages of a commit
// and only then syncs, so without this the disk and the CPU take turns. It waits for nothing and promises nothing.
func startWriteback(f *os.File) (stop func()) {
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for tick := time.Tick(500 * time.Microsecond); ; {
			select {
			case <-quit:
				return
			case <-tick:
				_ = unix.SyncFileRange(int(f.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE) // the commit's own sync reports errors
			}
		}
	}()
	return func() {
		close(quit)
		<-done
	}
}
