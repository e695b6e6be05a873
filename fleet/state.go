package fleet

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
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
	path    string
	writing chan struct{} // held by the one who writes it
	plain   bool          // that one's: this process has written the file, and last without a backlog

	// Cache.mu guards these.
	synced mark // how far the local cache's disk is known to be
	saved  mark // what the file has
}

// A mark stands for a state.
type mark struct {
	position position
	trusted  time.Time
	backlog  uint64 // its version
}

// covers reports whether m is as new as o in every part.
func (m mark) covers(o mark) bool {
	return !m.position.before(o.position) && !m.trusted.Before(o.trusted) && m.backlog >= o.backlog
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

// write stores s. Without a backlog the file keeps its size, which is less than a sector, and is overwritten:
// that is much cheaper, and a torn write would cost only the local entries. Otherwise it is replaced in one step.
func (f *stateFile) write(s state) (err error) {
	if f.plain && len(s.backlog) == 0 {
		err = osfile.WriteSynced(f.path, 0, s.encode())
	} else {
		err = f.replace(s.encode())
	}
	f.plain = err == nil && len(s.backlog) == 0
	return err
}

func (f *stateFile) replace(b []byte) error {
	temp := f.path + ".new"
	if err := osfile.WriteSynced(temp, os.O_TRUNC, b); err != nil {
		_ = os.Remove(temp) // there may be none
		return err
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
	c.file = stateFile{path: path, writing: make(chan struct{}, 1)}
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
	c.applied, c.contact, c.trusted = s.position, s.trusted, s.trusted
	if now := time.Now(); s.trusted.After(now) { // the clock was set back, so the time away is unknown
		c.contact, c.trusted = now, time.Unix(0, 0)
	}
	c.file.saved = c.mark()
	c.file.synced = c.file.saved
	if s.trusted.IsZero() {
		c.contact = time.Now()
		c.drop()
	}
	// The last process may have died before these reached its disk. If they fail again, Sync says so.
	_ = c.writeAlone(s.backlog, nil)
}

// mark returns the present state's mark. The caller holds mu.
func (c *Cache) mark() mark { return mark{c.applied, c.trusted, c.backlog.version} }

// save syncs the local cache, and then writes down the position from before the sync. If the sync fails,
// the position stays where it was, and the backlog is saved all the same. One write of the file serves all who wait.
func (c *Cache) save(ctx context.Context) error {
	f := &c.file
	c.mu.Lock()
	want := c.mark()
	c.mu.Unlock()
	syncErr := c.local.Sync(ctx)

	c.mu.Lock()
	if syncErr != nil {
		want = mark{backlog: want.backlog}
	} else if !f.synced.covers(want) {
		f.synced = want
	}
	done := f.saved.covers(want)
	c.mu.Unlock()
	if done {
		return syncErr
	}

	select {
	case f.writing <- struct{}{}:
		defer func() { <-f.writing }()
	case <-ctx.Done():
		return cmp.Or(syncErr, ctx.Err()) // keepSaved will see to it
	}
	c.mu.Lock()
	if f.saved.covers(want) {
		c.mu.Unlock()
		return syncErr
	}
	next := mark{f.synced.position, f.synced.trusted, c.backlog.version}
	s := state{c.cfg.Namespace, next.position, next.trusted, c.backlog.list()}
	c.mu.Unlock()
	if err := f.write(s); err != nil {
		return errors.Join(syncErr, fmt.Errorf("fleet: save the position: %w", err))
	}
	c.mu.Lock()
	f.saved = next
	c.mu.Unlock()
	return syncErr
}

// keepSaved saves the state now and then, until Close.
func (c *Cache) keepSaved() {
	idle := saveIdleEvery
	if c.cfg.MaxOffline > 0 {
		idle = min(idle, c.cfg.MaxOffline/4)
	}
	for failing := false; sleep(c.ctx, saveEvery); {
		c.mu.Lock()
		want := c.mark()
		want.trusted = want.trusted.Add(-idle)
		due := !c.file.saved.covers(want)
		c.mu.Unlock()
		if !due {
			continue
		}
		err := c.save(c.ctx)
		if err != nil && !failing && c.ctx.Err() == nil {
			c.log.Warn("fleet: cannot save the position; a restart will replay from an older one", "error", err)
		}
		failing = err != nil
	}
}
