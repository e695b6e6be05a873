package blockfile

import (
	"fmt"
	"runtime"
)

const (
	// MaxRunBlocks is how many blocks a Run may touch.
	MaxRunBlocks = 32

	// maxRunGap is the most bytes that may lie between two parts of a Run.
	maxRunGap = 256

	// maxYieldingRead is the longest read for which a change of threads costs more than one more system call.
	maxYieldingRead = 128 << 10
)

// A Run says where some bytes are that go on through neighbouring blocks. They begin with a head.
// Their body has a part right behind the head, which reaches the end of that block, and then a part in each next block.
type Run struct {
	Offset   int64 // of the head, in the file
	FirstLen int   // the length of the body's first part
	PartLen  int   // the length of each later part; the last may be shorter
}

// gap returns how many bytes lie between two parts.
func (run Run) gap() int { return BlockSpan - run.PartLen }

// length returns how much of the file lies between the start of head and the end of body.
func (run Run) length(head, body []byte) int {
	laterParts := (len(body) - run.FirstLen + run.PartLen - 1) / run.PartLen
	return len(head) + len(body) + laterParts*run.gap()
}

// ReadRun fills head and body from run. Where the system can, that is one system call. Any failure is ErrDamaged.
func (r *reader) ReadRun(run Run, head, body []byte) error {
	if run.gap() > maxRunGap || len(body) > run.FirstLen+(MaxRunBlocks-1)*run.PartLen {
		return fmt.Errorf("%w: a run of %d bytes at offset %d is too long", ErrDamaged, len(body), run.Offset)
	}
	r.diskReads <- struct{}{}
	defer func() { <-r.diskReads }()
	if r.mapping != nil && len(r.diskReads) > r.threads && len(body) <= maxYieldingRead {
		// A goroutine that waits in a system call holds up one of Go's threads until the runtime notices. Now that
		// more reads wait than there are such threads, it is quicker to ask for the pages and let the others run.
		// With no mapping, the pages may well be in memory.
		r.ReadAhead(run.Offset, run.length(head, body))
		runtime.Gosched()
	}
	if readRunAtOnce(r.fd, run, head, body) {
		return nil
	}
	return r.readRunInParts(run, head, body)
}

// readRunInParts works on every system, and names the cause of a failure.
func (r *reader) readRunInParts(run Run, head, body []byte) error {
	if size := len(head) + len(body); size <= PageSize && len(body) == run.FirstLen {
		var both [PageSize]byte
		err := r.readNow(both[:size], run.Offset)
		copy(head, both[:])
		copy(body, both[len(head):])
		return err
	}
	err := r.readNow(head, run.Offset)
	offset := run.Offset + int64(len(head))
	for n := run.FirstLen; err == nil && len(body) > 0; n = min(len(body), run.PartLen) {
		err = r.readNow(body[:n], offset)
		offset += int64(n + run.gap())
		body = body[n:]
	}
	return err
}
