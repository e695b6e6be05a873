package warm

import "iter"

// The methods in this file read whole blocks. They are called without mu.

// readAheadBlocks is how far a loop over blocks reads ahead.
const readAheadBlocks = 32

// firstReadSize returns how much of a block is read at first. In v1Layout that is one page, since records have only
// their entries at the front, and the header says how many bytes these take.
func (l *log) firstReadSize(id blockID) int {
	if l.layoutOf(id) == v1Layout && id.holdsRecords() {
		return pageSize - (blockSpan - v1Layout.size())
	}
	return l.layoutOf(id).size()
}

// withFile calls use while the file stays open, or returns errMoved if it has been closed.
func (l *log) withFile(use func() error) error {
	s := &l.index[0] // any pin will do
	s.pin.RLock()
	defer s.pin.RUnlock()
	if s.retired {
		return errMoved
	}
	return use()
}

// A scratch has room for a block in any layout.
type scratch [blockSpan]byte

// readAheadImage asks the disk for what readImage will read first.
func (l *log) readAheadImage(r blockRef) {
	_ = l.withFile(func() error {
		b, f, size := l.blocks.at(r.slot), l.file.Load(), l.firstReadSize(r.id)
		offset := b.offset.Load()
		if offset != 0 && !f.InMemory(&b.residency, offset, 0, size) {
			f.ReadAhead(offset, size)
		}
		return nil
	})
}

// readImage copies a block to buf. If it has been dropped, the error is errMoved.
func (l *log) readImage(r blockRef, buf *scratch) (image, error) {
	b := l.blocks.at(r.slot)
	if b.offset.Load() == 0 {
		if m, ok := l.queuedImage(r, buf); ok {
			return m, nil
		}
	}
	var m image
	err := l.withFile(func() error {
		offset := b.offset.Load()
		if offset == 0 {
			return errMoved
		}
		var err error
		m, err = l.storedImage(r, offset, buf)
		return err
	})
	if !l.blocks.isLive(r) {
		return image{}, errMoved
	}
	return m, err
}

// queuedImage copies a block that is still in memory.
func (l *log) queuedImage(r blockRef, buf *scratch) (image, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	queued := l.buffers[r.id]
	if queued == nil {
		return image{}, false
	}
	copy(buf[headerSize:], queued.data[headerSize:queued.used])
	return image{id: r.id, carry: queued.carry, data: buf[:queued.used]}, true
}

func (l *log) storedImage(r blockRef, offset int64, buf *scratch) (image, error) {
	f, y := l.file.Load(), l.layoutOf(r.id)
	residency := &l.blocks.at(r.slot).residency
	size := l.firstReadSize(r.id)
	if err := f.Read(residency, offset, 0, buf[:size], nil); err != nil {
		return image{}, err
	}
	used := min(usedBytes(buf[:]), y.size())
	if used > size {
		if err := f.Read(residency, offset, size, buf[size:used], nil); err != nil {
			return image{}, err
		}
		size = used
	}
	return parseImage(r.id, y, buf[:size])
}

// A blockContent is the outcome of reading one block.
type blockContent struct {
	blockRef
	content []byte // as image.content returns it; nil after an error
	sum     uint64 // the checksum in its header
	err     error
}

// readContents reads and checks each of the blocks in turn. No lock is held during the loop's body.
func (l *log) readContents(blocks []blockRef) iter.Seq[blockContent] {
	return func(yield func(blockContent) bool) {
		if len(blocks) == 0 {
			return
		}
		buf := l.scratch.Get().(*scratch)
		defer l.scratch.Put(buf)
		asked := 0
		for i, r := range blocks {
			for ; asked < min(i+readAheadBlocks, len(blocks)); asked++ {
				l.readAheadImage(blocks[asked])
			}
			if !yield(l.readContent(r, buf)) {
				return
			}
		}
	}
}

func (l *log) readContent(r blockRef, buf *scratch) blockContent {
	m, err := l.readImage(r, buf)
	if err != nil {
		return blockContent{blockRef: r, err: err}
	}
	content, err := m.content()
	if err != nil {
		return blockContent{blockRef: r, err: err}
	}
	return blockContent{blockRef: r, content: content, sum: m.sum()}
}
