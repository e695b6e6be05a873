package blockfile

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/readthrough/readthrough/internal/crc"
)

func TestACopyThatRunsOffTheEndOfTheFileIsDamage(t *testing.T) {
	const fileBytes = 1 << 20
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, make([]byte, fileBytes), 0o600))
	file, err := os.Open(path)
	must(t, err)
	r := &reader{os: file, mapping: mapFile(file, 2*fileBytes)}
	r.startReading()
	defer func() { must(t, r.stopReading()) }()
	if r.mapping == nil {
		t.Skip("files are not mapped here")
	}

	// Short and long values are copied by different code.
	for _, n := range []int{100, 3000, BlockSize} {
		var sum crc.Sum
		dst := make([]byte, n)
		must(t, r.CopyMapped(int64(fileBytes-n), nil, dst, &sum))
		err := r.CopyMapped(int64(fileBytes-n/2), nil, dst, &sum)
		if !errors.Is(err, ErrDamaged) {
			t.Errorf("a copy of %d bytes, half of them past the end, gave %v", n, err)
		}
	}
}
