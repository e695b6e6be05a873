package fleet

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/osfile"
)

const (
	stateName     = "readthrough.fleet"
	stateMagic    = "rtfleet"
	stateVersion  = 1
	maxStateBytes = 2 << 20 // more than a full backlog takes

	saveEvery     = time.Second
	saveIdleEvery = 10 * time.Second // when only the time of contact has changed
)

var errBadState = errors.New("the file is damaged")

// A state is what a node keeps across a restart.
//
// The file is the magic, a byte of version, and at the end a checksum of all before it: that much holds for every
// version. Between them are the position, the time, the namespace, and an op and a key for each change.
// Numbers are big-endian, and a string follows its length in two bytes.
type state struct {
	namespace string
	position  position  // the disk reflects every event up to here
	trusted   time.Time // and has missed none from before then; zero if that is not known
	backlog   []change
}

func (s state) encode() []byte {
	b := append([]byte(stateMagic), stateVersion)
	for _, n := range []uint64{s.position.epoch, s.position.seq, s.position.tag, uint64(s.trusted.UnixMicro())} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	put := func(s string) { b = append(binary.BigEndian.AppendUint16(b, uint16(len(s))), s...) }
	put(s.namespace)
	for _, ch := range s.backlog {
		put(string(ch.op))
		put(ch.key)
	}
	return binary.BigEndian.AppendUint64(b, xxhash.Sum64(b))
}

func decodeState(b []byte) (state, error) {
	end := len(b) - checksumBytes
	if end <= len(stateMagic) || !bytes.HasPrefix(b, []byte(stateMagic)) || binary.BigEndian.Uint64(b[end:]) != xxhash.Sum64(b[:end]) {
		return state{}, errBadState
	}
	if v := b[len(stateMagic)]; v != stateVersion {
		return state{}, fmt.Errorf("the file has format version %d, and this program reads version %d", v, stateVersion)
	}
	b = b[len(stateMagic)+1 : end]
	var numbers [4]uint64
	n, err := binary.Decode(b, binary.BigEndian, &numbers)
	if err != nil {
		return state{}, errBadState
	}
	var texts []string
	for b = b[n:]; len(b) >= 2; b = b[n:] {
		if n = 2 + int(binary.BigEndian.Uint16(b)); n > len(b) {
			break
		}
		texts = append(texts, string(b[2:n]))
	}
	if len(b) > 0 || len(texts)%2 != 1 {
		return state{}, errBadState
	}
	s := state{
		namespace: texts[0],
		position:  position{numbers[0], numbers[1], numbers[2]},
		trusted:   time.UnixMicro(int64(numbers[3])),
	}
	for i := 1; i < len(texts); i += 2 {
		s.backlog = append(s.backlog, parseChange(texts[i], texts[i+1]))
	}
	return s, nil
}

// A stateFile is the state's place on disk. The local cache's lock on the directory covers it.
type stateFile struct {
	path string

	mu      sync.Mutex
	saved   state
	version uint64 // of the backlog in saved
}

func (f *stateFile) read() (state, error) {
	file, err := os.Open(f.path)
	if err != nil {
		return state{}, err
	}
	defer file.Close()
	b, err := io.ReadAll(io.LimitReader(file, maxStateBytes))
	if err != nil {
		return state{}, err
	}
	return decodeState(b)
}

// write replaces the file in one step.
func (f *stateFile) write(s state) error {
	temp := f.path + ".new"
	file, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(s.encode())
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	if err := os.Rename(temp, f.path); err != nil {
		return err
	}
	return osfile.SyncDir(filepath.Dir(f.path))
}

// restore takes up where the last process on dir left off. Without a position, nothing local can be trusted.
func (c *Cache) restore(dir string) error {
	path, err := filepath.Abs(filepath.Join(dir, stateName))
	if err != nil {
		return fmt.Errorf("fleet: %w", err)
	}
	c.file.path = path
	s, err := c.file.read()
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case errors.Is(err, errBadState):
		c.log.Warn("fleet: the position file is damaged; dropping the local entries", "path", path)
	case err != nil:
		return fmt.Errorf("fleet: %s: %w", path, err)
	case s.namespace != c.cfg.Namespace:
		c.log.Warn("fleet: the directory belonged to another namespace; dropping the local entries",
			"was", s.namespace, "unpublished", len(s.backlog))
	default:
		c.resume(s)
		return nil
	}
	// The file must not outlast the entries that it speaks for.
	if err := os.Remove(path); err == nil {
		_ = osfile.SyncDir(dir) // the first save does it again, and reports
	}
	c.resume(state{namespace: c.cfg.Namespace})
	return nil
}

func (c *Cache) resume(s state) {
	c.file.saved = s
	c.applied, c.contact, c.trusted = s.position, s.trusted, s.trusted
	switch now := time.Now(); {
	case s.trusted.IsZero():
		c.contact = now
		c.drop()
	case s.trusted.After(now): // the clock was set back, so the time away is unknown
		c.contact, c.trusted = now, time.Unix(0, 0)
	}
	// The last process may have died before these reached its disk. If they fail again, Sync says so.
	_ = c.writeAlone(s.backlog, nil)
}

// save syncs the local cache, and then writes down the position from before the sync. If the sync fails,
// the position stays where it was, and the backlog is saved all the same.
func (c *Cache) save(ctx context.Context) error {
	c.mu.Lock()
	s := state{namespace: c.cfg.Namespace, position: c.applied, trusted: c.trusted}
	c.mu.Unlock()
	syncErr := c.local.Sync(ctx)

	f := &c.file
	f.mu.Lock()
	defer f.mu.Unlock()
	if syncErr != nil || s.position.before(f.saved.position) {
		s = f.saved
	}
	c.mu.Lock()
	version := c.backlog.version
	unchanged := s.position == f.saved.position && s.trusted.Equal(f.saved.trusted) && version == f.version
	if !unchanged {
		s.backlog = c.backlog.list()
	}
	c.mu.Unlock()
	if unchanged {
		return syncErr
	}
	if err := f.write(s); err != nil {
		return errors.Join(syncErr, fmt.Errorf("fleet: save the position: %w", err))
	}
	f.saved, f.version = s, version
	return syncErr
}

// keepSaved saves the state now and then, until Close.
func (c *Cache) keepSaved() {
	idle := saveIdleEvery
	if c.cfg.MaxOffline > 0 {
		idle = min(idle, c.cfg.MaxOffline/4)
	}
	for failing := false; ; {
		c.file.mu.Lock()
		c.mu.Lock()
		saved := c.file.saved
		due := c.applied != saved.position || c.backlog.version != c.file.version || c.trusted.After(saved.trusted.Add(idle))
		c.mu.Unlock()
		c.file.mu.Unlock()
		if due {
			err := c.save(c.ctx)
			if err != nil && !failing && c.ctx.Err() == nil {
				c.log.Warn("fleet: cannot save the position; a restart will replay from an older one", "error", err)
			}
			failing = err != nil
		}
		if !sleep(c.ctx, saveEvery) {
			return
		}
	}
}
