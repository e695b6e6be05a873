package warm

import (
	"os"

	"github.com/edsrzf/mmap-go"
)

// mapFile returns nil: Windows cannot map past the end of a file without making it longer.
func mapFile(*os.File, int64, bool) mmap.MMap { return nil }

func willNeed([]byte) {}
