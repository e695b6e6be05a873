package readthrough

import (
	"bytes"
	"context"
	"errors"

	"github.com/readthrough/readthrough/hot"
	"github.com/readthrough/readthrough/internal/warm"
)

func (c *Cache) noteUnsaved() {
	c.lapses.Add(1)
	c.chores.wake()
}

func (c *Cache) hasUnsaved() bool { return c.mended.Load() < c.lapses.Load() }

func (c *Cache) reconcileDue(last int64) int64 {
	if c.hasUnsaved() {
		return last
	}
	return warm.Never
}

var errSickDisk = errors.New("readthrough: the disk takes no writes")

// reconcile mends what a sick disk has left behind: keys that the Algorithm has and the warm tier lacks.
// Those that are still in the hot tier are written, and the others forgotten.
func (c *Cache) reconcile(ctx context.Context) error {
	if !c.hasUnsaved() {
		return nil
	}
	if !c.warm.Healthy() {
		return errSickDisk
	}
	c.scans.Lock()
	defer c.scans.Unlock()
	lapses := c.lapses.Load()
	var keys packedKeys
	err := c.locked(func() {
		for key := range c.algorithm.All() {
			if !c.warm.Has(key) {
				keys = keys.add(key)
			}
		}
	})
	for key := range keys.all {
		if err == nil {
			err = c.rewrite(ctx, key)
		}
	}
	if err == nil {
		c.mended.Store(lapses)
	}
	return err
}

// rewrite copies key from the hot tier to the warm one, or forgets it if it is in neither.
func (c *Cache) rewrite(ctx context.Context, key []byte) error {
	for done := false; !done; {
		e, ok := c.readHot(key)
		f := fill{record: warm.NewRecord(key, e.Metadata, e.Value)}
		if f.reserved = ok && c.warm.Reserve(ctx, &f.record); ok && !f.reserved {
			return errors.Join(errSickDisk, ctx.Err())
		}
		err := c.locked(func() {
			now, stillOK := c.readHot(key)
			switch done = true; {
			case c.warm.Has(key):
			case !stillOK:
				c.remove(key, Evicted)
			case ok && bytes.Equal(now.Metadata, e.Metadata) && bytes.Equal(now.Value, e.Value):
				c.warm.Put(&f.record)
				f.reserved = false
			default:
				done = false // it changed during the wait for room
			}
		})
		if c.discard(&f); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cache) readHot(key []byte) (e hot.Entry, ok bool) {
	for {
		valueLen, metaLen, ok := c.hot.Read(key, e.Value, e.Metadata)
		if !ok || valueLen == len(e.Value) && metaLen == len(e.Metadata) {
			return e, ok
		}
		e.Value, e.Metadata = make([]byte, valueLen), make([]byte, metaLen)
	}
}
