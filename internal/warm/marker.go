package warm

import (
	"bytes"
	"errors"
	"io"
	"os"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/osfile"
)

const (
	markerMagic = "readthrough\n"
	markerSize  = 4 + 8 + 1 + 8 // after the magic
)

// A marker is the directory's lock file. It also holds two hints about the data file, which can only make Open
// more careful, and so are never synced: the number of the last commit, which shows a file that has been set back,
// and whether an invalidation is missing from it.
type marker struct {
	os    *os.File
	cfg   *Config
	used  bool // the directory has been a cache before
	seq   uint64
	stale bool
}

func openMarker(cfg *Config) (*marker, error) {
	if err := cfg.do("mkdir", func() error { return os.MkdirAll(cfg.Dir, 0o700) }); err != nil {
		return nil, err
	}
	m := &marker{cfg: cfg}
	err := cfg.do("lock", func() (err error) {
		m.os, err = os.OpenFile(cfg.path(markerName), os.O_RDWR|os.O_CREATE, 0o600)
		return err
	})
	if err != nil {
		return nil, err
	}
	if err := osfile.TryLock(m.os); err != nil {
		return nil, errors.Join(err, m.os.Close())
	}
	b, err := io.ReadAll(io.LimitReader(m.os, pageSize))
	if err == nil {
		err = m.parse(b)
	}
	if err != nil {
		return nil, errors.Join(err, m.close())
	}
	return m, nil
}

// parse takes what it can from b. Only a newer version is an error.
func (m *marker) parse(b []byte) error {
	m.used = len(b) > 0
	b, _ = bytes.CutPrefix(b, []byte(markerMagic))
	err := checkVersioned(b, markerSize)
	if err == nil {
		m.seq, m.stale = le.Uint64(b[4:]), b[12] != 0
	} else if errors.Is(err, ErrDamaged) {
		return nil
	}
	return err
}

// write updates the hints, if the disk lets it.
func (m *marker) write(seq uint64, stale bool) {
	m.seq, m.stale = seq, stale
	b := append(le.AppendUint64(le.AppendUint32(nil, formatVersion), seq), 0)
	if stale {
		b[len(b)-1] = 1
	}
	b = append([]byte(markerMagic), le.AppendUint64(b, xxhash.Sum64(b))...)
	_ = m.cfg.do("mark", func() error {
		_, err := m.os.WriteAt(b, 0)
		return err
	})
}

func (m *marker) close() error { return errors.Join(osfile.Unlock(m.os), m.os.Close()) }
