package warm

import (
	"errors"
	"hash/maphash"
	"log/slog"
	"math"
	"time"

	"github.com/readthrough/readthrough/internal/blockfile"
)

const (
	// Never is the time of a record that is not to be swept.
	Never = math.MaxInt64

	// MaxCapacity is the largest capacity: 16 TiB, or 640 MiB on 32 bits, so that bbolt needs to map only 1 GiB.
	MaxCapacity = min(16<<40, (math.MaxInt/16+1)*5)

	// MetaPrefixBytes is how much of a record's meta is known without reading the record.
	MetaPrefixBytes = 34
)

var (
	// ErrDamaged means that a file of ours is not as it was written.
	ErrDamaged = blockfile.ErrDamaged

	// ErrMiss means that there is no record for a key.
	ErrMiss = errors.New("no such record")

	// ErrStalled means that a commit has been running for too long.
	ErrStalled = errors.New("the disk has stalled")

	// ErrClosed means that the tier was closed before a change was committed.
	ErrClosed = errors.New("closed")
)

// Config describes a tier. The functions are called under locks.
type Config struct {
	Dir      string
	Capacity int64 // the most that the caller will keep, as Charge counts it
	Logger   *slog.Logger

	// Existing opens a directory as it is: with its own capacity, and with an error if it has no sound file.
	// Nothing is written to it until the caller changes something. If nothing can be, it is opened for reading.
	Existing bool

	// Clock reads the caller's clock, for each commit to save. Resume is given the last reading at Open.
	Clock  func() Clock
	Resume func(Clock)

	// Expires returns when a record is to be swept, or Never. It may be given only MetaPrefixBytes of the meta.
	Expires func(meta []byte) int64

	// Refuse is called for each record at Open, after Resume, with MetaPrefixBytes of its meta.
	// It returns why the record is to be dropped, for the log, or "" to keep it.
	Refuse func(meta []byte, valueLen int) (reason string)

	// OnLoss is called when the tier has had to drop records whose keys it cannot name.
	OnLoss func()

	Hooks Hooks
	seed  maphash.Seed
}

// A Clock is a reading of the caller's clock, and how far that is ahead of the wall clock.
type Clock struct{ Now, Lead int64 }

// Hooks are for tests. The zero value changes nothing.
type Hooks struct {
	// Fault is called before each file operation, which fails with its error. It may block.
	// The operation "committed" comes after a commit that has reached the file.
	Fault func(op string) error

	// Collide is the set of bits to clear in every hash.
	Collide uint64

	// Tight leaves a file little room beyond its share of the capacity, so that the cleaner runs in a small one too.
	Tight bool

	// NoMap reads the file with system calls, as on the systems where it is not mapped.
	NoMap bool

	// StallTime is how long a commit may take before the disk counts as stalled. The default is 2 s.
	StallTime time.Duration
}

func (c *Config) hash(key []byte) uint64 { return maphash.Bytes(c.seed, key) &^ c.Hooks.Collide }

// do runs a file operation, unless a test makes it fail.
func (c *Config) do(op string, run func() error) error {
	if c.Hooks.Fault != nil {
		if err := c.Hooks.Fault(op); err != nil {
			return err
		}
	}
	return run()
}

// diskBound returns the size that a directory stays under.
func (c *Config) diskBound() int64 { return c.Capacity + c.Capacity/2 + 32<<20 }

// blockLimit returns how many blocks may be in use between commits. The rest of diskBound is for the commit
// under way, whose removed pages are not free until it ends, and for bbolt's own pages and its growth step.
func (c *Config) blockLimit() int {
	spare := 64
	if c.Hooks.Tight {
		spare = 8
	}
	return int((c.Capacity+c.Capacity*9/20)/blockSpan) + spare
}
