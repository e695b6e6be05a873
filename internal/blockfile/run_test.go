package blockfile

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

func TestARunIsReadWithoutItsGaps(t *testing.T) {
	const partLen = BlockSize - 20
	content := make([]byte, (MaxRunBlocks+1)*BlockSpan)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, content, 0o600))
	file, err := os.Open(path)
	must(t, err)
	r := &reader{os: file}
	r.startReading()
	defer func() { must(t, r.stopReading()) }()

	ways := map[string]func(Run, []byte, []byte) error{"ReadRun": r.ReadRun, "in parts": r.readRunInParts}
	if runtime.GOOS == "linux" {
		ways["at once"] = func(run Run, head, body []byte) error {
			if !readRunAtOnce(r.fd, run, head, body) {
				return ErrDamaged
			}
			return nil
		}
	}
	for name, read := range ways {
		for _, c := range []struct{ head, first, later int }{
			{30, 0, 0}, {30, 100, 0}, {30, 9000, 0}, {30, 0, 1}, {0, 7, partLen}, {30, 7, partLen + 1},
			{30, 5000, (MaxRunBlocks - 1) * partLen},
		} {
			start := BlockSpan - c.first - c.head
			want := bytes.Clone(content[start:BlockSpan])
			for end := 2 * BlockSpan; len(want) < c.head+c.first+c.later; end += BlockSpan {
				want = append(want, content[end-partLen:end]...)
			}
			run := Run{Offset: int64(start), FirstLen: c.first, PartLen: partLen}
			got := make([]byte, c.head+c.first+c.later)
			must(t, read(run, got[:c.head], got[c.head:]))
			if !bytes.Equal(got, want[:len(got)]) {
				t.Errorf("%s gave the wrong bytes for %+v", name, c)
			}
		}
		pastTheEnd := Run{Offset: int64(len(content) - 10), FirstLen: 10, PartLen: partLen}
		if err := read(pastTheEnd, nil, make([]byte, 11)); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s gave %v for a run that passes the end of the file", name, err)
		}
	}
}
