package object

import (
	"context"
	"io"
	"time"
)

// A Source is a slow store whose objects can be read in part. It must be safe for concurrent use.
// The Stores of packages s3store, httpstore and fsstore are Sources.
//
// If it has the methods Open() error and Close() error, [Open] and [Cache.Close] call them.
type Source interface {
	// ReadRange returns the bytes of r, cut at the object's end, and describes the whole object. An absent object is
	// [readthrough.ErrNotFound]. A range that starts at the end or past it, as any does in an empty object, has no bytes.
	//
	// The cache closes the body. ctx has the values of the call that needed the bytes, and governs the body too.
	// It ends when nobody needs them any more, or when none has come for [readthrough.Options.LoadTimeout].
	ReadRange(ctx context.Context, r Range) (io.ReadCloser, Info, error)
}

// SourceFunc makes a function a [Source].
type SourceFunc func(ctx context.Context, r Range) (io.ReadCloser, Info, error)

// ReadRange calls f.
func (f SourceFunc) ReadRange(ctx context.Context, r Range) (io.ReadCloser, Info, error) {
	return f(ctx, r)
}

// A Range asks a Source for a part of an object. A Source needs only the first three fields.
type Range struct {
	Name           string
	Offset, Length int64 // Length is at least 1

	// Version, if it is not empty, is the only version that is of use. A Source that keeps old versions may read from
	// it. Another may return [ErrChanged], or just answer with what it has.
	Version string

	// Cached is set when the cache revalidates an object. If the object is still as Cached describes it,
	// the Source may return a nil body, with an Info of the same Size and Version.
	Cached *Info

	// AllowWhole permits an answer with [Info.Whole].
	AllowWhole bool
}

// Info describes one version of an object. A Source must give Size and Version.
type Info struct {
	Size int64

	// Version changes whenever the bytes do: it is an ETag or a generation number, say. The cache compares it,
	// and Size, on every answer. It is at most [MaxVersionBytes] long.
	Version string

	ModTime time.Time

	// Metadata is opaque to the cache. It is at most [readthrough.MaxMetadataBytes] long.
	Metadata []byte

	// The object's lifetime, as in a [readthrough.Entry]: each of the last three takes its value from the Options if it is 0.
	// In [Reader.Info] they are those in force when the Reader was opened.
	Age                  time.Duration
	TTL                  time.Duration
	StaleWhileRevalidate time.Duration
	StaleIfError         time.Duration

	// NoCache serves the object only to the Open that asked for it, and stores none of it.
	NoCache bool

	// Whole says that the body is the whole object, and not the range. It is for an origin that ignores ranges or has
	// no version to give: one download then serves all reads. Size may be -1 if it is not known, and Version may be
	// empty. With either, no other answer is ever joined to this one.
	Whole bool
}
