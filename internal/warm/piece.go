package warm

import (
	"fmt"

	"github.com/readthrough/readthrough/internal/blockfile"
	"github.com/readthrough/readthrough/internal/crc"
)

// The methods in this file are called without mu, by a caller who keeps the file open.

// readAheadPieces is how many pieces of a large value are asked for at once.
const readAheadPieces = 64

// A piece is the part of a record that lies in one block.
type piece struct {
	blockRef
	off, len int
	rest     int // the bytes of the value in later blocks
}

func (r *ref) entryPiece() piece {
	return piece{blockRef: blockRef{r.slot, r.id}, off: int(r.entryOff), len: int(r.entryLen)}
}

func (r *ref) firstValuePiece() piece {
	return piece{blockRef: blockRef{r.slot, r.id}, off: int(r.valueOff), len: int(r.firstLen), rest: r.carriedLen()}
}

// firstPiece returns what r has in its first block, from its entry to its value, if it has currentLayout.
func (r *ref) firstPiece() piece {
	size := int(r.entryLen) + int(r.firstLen)
	return piece{blockRef: blockRef{r.slot, r.id}, off: int(r.entryOff), len: size, rest: int(r.valueLen) - int(r.firstLen)}
}

// nextPiece returns the piece after p, which is not the last. If the record has been deleted, the slot may be wrong.
// Reading the piece then fails, since the block there has another id.
func (l *log) nextPiece(p piece) piece {
	y := l.layoutOf(p.id)
	n := min(p.rest, y.room())
	next := blockRef{l.blocks.at(p.slot).next.Load(), p.id + 1}
	return piece{blockRef: next, off: y.carryOffset(n), len: n, rest: p.rest - n}
}

// readPiece copies p to dst, and adds it to sum, which may be nil. It takes no lock for a block that is on disk.
// The file's pages are used again only after the block has been dropped, so the copy is good if it is live afterwards.
func (l *log) readPiece(p piece, dst []byte, sum *crc.Sum) error {
	dst = dst[:p.len]
	b := l.blocks.at(p.slot)
	offset := b.offset.Load()
	if offset == 0 {
		l.mu.Lock()
		buf := l.buffers[p.id]
		if buf != nil {
			copy(dst, buf.data[p.off:])
		}
		offset = b.offset.Load()
		l.mu.Unlock()
		if buf != nil {
			sum.Add(dst)
			return nil
		}
	}
	var err error
	if offset != 0 {
		err = l.file.Load().Read(&b.residency, offset, p.off, dst, sum)
	}
	if b.id() != p.id {
		return errMoved
	}
	return err
}

// diskOffset returns where p is in the file if a read of it may have to wait for the disk, or else 0.
func (l *log) diskOffset(p piece) int64 {
	offset := l.blocks.at(p.slot).offset.Load()
	if offset == 0 || l.inMemory(&p, offset) {
		return 0
	}
	return offset + int64(p.off)
}

// inMemory reports whether p, whose block is at offset in the file, can be copied from the mapping.
func (l *log) inMemory(p *piece, offset int64) bool {
	f, residency := l.file.Load(), &l.blocks.at(p.slot).residency
	if p.len+p.rest >= blockfile.LargeRead && f.InScan() {
		return f.KnownInMemory(residency, offset, p.off, p.len)
	}
	return f.InMemory(residency, offset, p.off, p.len)
}

// readAhead asks the disk for p and the pieces after it. Those in neighbouring blocks go in one request.
func (l *log) readAhead(p piece) {
	var start, end int64
	request := func() {
		if end > start {
			l.file.Load().ReadAhead(start, int(end-start))
		}
	}
	for range readAheadPieces {
		if offset := l.diskOffset(p); offset != 0 {
			if offset < end || offset > end+pageSize {
				request()
				start = offset
			}
			end = offset + int64(p.len)
		}
		if p.rest == 0 {
			break
		}
		p = l.nextPiece(p)
	}
	request()
}

// readAheadRecord asks the disk for r, or for the start of a large one.
func (l *log) readAheadRecord(r ref) {
	if l.layoutOf(r.id) == v1Layout {
		l.readAhead(r.entryPiece())
		l.readAhead(r.firstValuePiece())
	} else {
		l.readAhead(r.firstPiece())
	}
}

// readRecord reads r's entry into buf and its value into value, which have the right lengths.
// It adds the value to sum, which may be nil, and leaves it to the caller to verify the record.
func (l *log) readRecord(r *ref, buf, value []byte, sum *crc.Sum) (entry, error) {
	copied, err := l.copyShort(r, buf, value, sum)
	if !copied {
		err = l.readPieces(r, buf, value, sum)
	}
	if err != nil {
		return nil, err
	}
	return r.parseEntry(buf)
}

// copyShort reads a record that lies in one block and is in the page cache, as most do. It reports false for any other.
func (l *log) copyShort(r *ref, buf, value []byte, sum *crc.Sum) (copied bool, err error) {
	b := l.blocks.at(r.slot)
	offset := b.offset.Load()
	if offset == 0 || r.carriedLen() > 0 || l.layoutOf(r.id) == v1Layout {
		return false, nil
	}
	f, off, size := l.file.Load(), int(r.entryOff), len(buf)+len(value)
	f.Prefetch(offset+int64(off), min(size, pageSize))
	if !f.InMemory(&b.residency, offset, off, size) {
		return false, nil
	}
	err = f.CopyMapped(offset+int64(off), buf, value, sum)
	if b.id() != r.id { // as in readPiece
		return true, errMoved
	}
	return true, err
}

// readPieces reads any record, piece by piece.
func (l *log) readPieces(r *ref, buf, value []byte, sum *crc.Sum) error {
	var asked blockID // the disk has been asked for the blocks before this one
	last, err := l.readStart(r, buf, value, sum, &asked)
	for err == nil && last.rest > 0 {
		p := l.nextPiece(last)
		rest := value[len(value)-last.rest:]
		if offset := l.diskOffset(p); offset != 0 {
			last, err = l.readRun(p, offset, nil, rest, sum, &asked)
		} else {
			last = p
			err = l.readPiece(p, rest, sum)
		}
	}
	return err
}

// readStart reads r's entry and at least the first piece of its value. It returns the last piece that it has read.
func (l *log) readStart(r *ref, buf, value []byte, sum *crc.Sum, asked *blockID) (piece, error) {
	offset := l.blocks.at(r.slot).offset.Load()
	if offset == 0 || l.layoutOf(r.id) == v1Layout {
		l.readAheadRecord(*r)
		*asked = r.id + readAheadPieces
	} else {
		p := r.firstPiece()
		l.file.Load().NoteValue(offset, p.len+p.rest)
		if !l.inMemory(&p, offset) {
			return l.readRun(p, offset+int64(p.off), buf, value, sum, asked)
		}
	}
	if err := l.readPiece(r.entryPiece(), buf, nil); err != nil {
		return piece{}, err
	}
	first := r.firstValuePiece()
	return first, l.readPiece(first, value, sum)
}

// readRun reads the piece first, which is at offset on the disk, together with the pieces that follow it there.
// The bytes go to head until that is full, and then to value. It returns the last piece that it has read.
func (l *log) readRun(first piece, offset int64, head, value []byte, sum *crc.Sum, asked *blockID) (piece, error) {
	l.file.Load().FollowScan(offset, first.len+first.rest)
	last := l.endOfRun(first, offset)
	if last.rest > 0 && last.id+readAheadPieces/2 >= *asked {
		l.readAhead(first)
		*asked = first.id + readAheadPieces
	}
	run := blockfile.Run{Offset: offset, FirstLen: first.len - len(head), PartLen: blockRoom}
	value = value[:run.FirstLen+first.rest-last.rest]
	err := l.file.Load().ReadRun(run, head, value)

	// As in readPiece, the copy is good if its blocks are live afterwards.
	blockOffset := offset - int64(first.off)
	for p := first; ; p = l.nextPiece(p) {
		b := l.blocks.at(p.slot)
		if b.id() != p.id {
			return last, errMoved
		}
		if err == nil {
			b.residency.Add(blockOffset, p.off, p.len)
		}
		if p.id == last.id {
			break
		}
		blockOffset += blockSpan
	}
	sum.Add(value)
	return last, err
}

// endOfRun returns the last piece that can be read in one go with first, which is at offset on the disk.
func (l *log) endOfRun(first piece, offset int64) piece {
	if l.layoutOf(first.id) == v1Layout {
		return first
	}
	last := first
	blockOffset := offset - int64(first.off)
	for range blockfile.MaxRunBlocks - 1 {
		if last.rest == 0 {
			break
		}
		next := l.nextPiece(last)
		blockOffset += blockSpan
		if l.blocks.at(next.slot).offset.Load() != blockOffset {
			break
		}
		last = next
	}
	return last
}

// readEntry reads r's entry alone into buf, which has its length.
func (l *log) readEntry(r ref, buf []byte) (entry, error) {
	if err := l.readPiece(r.entryPiece(), buf, nil); err != nil {
		return nil, err
	}
	e, err := r.parseEntry(buf)
	if err != nil {
		return nil, err
	}
	return e, l.checkKey(r, e)
}

// copyRecord reads all of r into buf, to be put elsewhere.
func (l *log) copyRecord(r ref, buf []byte) (Record, error) {
	value := buf[r.entryLen:r.size()]
	e, err := l.readRecord(&r, buf[:r.entryLen], value, nil)
	if err != nil {
		return Record{}, err
	}
	return e.record(value, l.layoutOf(r.id).salt(r.id)), l.checkKey(r, e)
}

// parseEntry checks that buf is an entry with r's lengths.
func (r *ref) parseEntry(buf []byte) (entry, error) {
	e, ok := parseEntry(buf)
	if !ok || len(e) != len(buf) || e.valueLen() != int(r.valueLen) {
		return nil, fmt.Errorf("%w: block %#x has a bad entry at offset %d", ErrDamaged, r.id, r.entryOff)
	}
	return e, nil
}

func (l *log) checkKey(r ref, e entry) error {
	if l.cfg.hash(e.key()) != r.hash {
		return fmt.Errorf("%w: a key in block %#x has changed", ErrDamaged, r.id)
	}
	return nil
}
