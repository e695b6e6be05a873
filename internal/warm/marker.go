package warm

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/osfile"
)

const (
	markerMagic    = "readthrough\n"
	markerVersion  = 1
	markerBodySize = 8 + 1
)

// A marker is the directory's lock file. It also holds two hints about the data file, which can only make Open
// more careful, and so are never synced.
type marker struct {
	os   *os.File // nil in a read-only directory that has none
	cfg  *Config
	used bool // the directory has been a cache before

	commit uint64 // the number of the last one, which shows a file that has been set back
	stale  bool   // an invalidation is missing from the file
}

// openMarker locks the directory, which it creates if need be.
func (t *Tier) openMarker() (*marker, error) {
	m := &marker{cfg: &t.cfg}
	var err error
	m.os, err = t.openLockFile()
	if t.readOnly != nil && errors.Is(err, fs.ErrNotExist) {
		return m, nil
	}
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

func (t *Tier) openLockFile() (f *os.File, err error) {
	if t.readOnly != nil {
		return os.Open(t.path(markerName))
	}
	if err := t.cfg.do("mkdir", func() error { return os.MkdirAll(t.dir, 0o700) }); err != nil {
		return nil, err
	}
	err = t.cfg.do("lock", func() (err error) {
		f, err = osfile.OpenOrCreate(t.path(markerName), os.O_RDWR)
		return err
	})
	return f, err
}

// parse takes what it can from b. Only a newer version is an error.
func (m *marker) parse(b []byte) error {
	m.used = len(b) > 0
	version, body, err := parseVersioned(bytes.TrimPrefix(b, []byte(markerMagic)), markerVersion)
	if err != nil && !errors.Is(err, ErrDamaged) {
		return err
	}
	if version == markerVersion && len(body) == markerBodySize {
		m.commit = le.Uint64(body)
		m.stale = body[8] != 0
	}
	return nil
}

// write stores the hints, if the disk lets it.
func (m *marker) write() {
	var stale byte
	if m.stale {
		stale = 1
	}
	b := le.AppendUint32(nil, markerVersion)
	b = le.AppendUint64(b, m.commit)
	b = append(b, stale)
	b = le.AppendUint64(b, xxhash.Sum64(b))
	_ = m.cfg.do("mark", func() error {
		_, err := m.os.WriteAt(append([]byte(markerMagic), b...), 0)
		return err
	})
}

func (m *marker) close() error {
	if m.os == nil {
		return nil
	}
	return errors.Join(osfile.Unlock(m.os), m.os.Close())
}
