package readthrough

import "context"

// A Store is the slow source behind a Cache. It must be safe for concurrent use.
//
// A Store may have more abilities: [Loader], [BatchLoader], and the methods Open() error and Close() error,
// which [Open] and [Cache.Close] call.
type Store interface {
	// Get returns key's value, or [ErrNotFound] if there is none. The cache copies the value.
	//
	// ctx has the values of the read that started the load, but not its deadline: it ends at
	// [Options.LoadTimeout], at Close, or when Get returns. To read another key of the same cache, pass ctx on.
	Get(ctx context.Context, key []byte) ([]byte, error)
}

// StoreFunc makes a function a [Store].
type StoreFunc func(ctx context.Context, key []byte) ([]byte, error)

// Get calls f.
func (f StoreFunc) Get(ctx context.Context, key []byte) ([]byte, error) { return f(ctx, key) }

// A Loader is a Store that says more of a value than its bytes, and can revalidate one.
// The cache calls Load in place of Get.
type Loader interface {
	Store

	// Load answers req. With [ErrNotFound], the Response's TTL, Age, Metadata and NoCache apply to the absence.
	// With any other error, only Unshareable does.
	Load(ctx context.Context, req Request) (Response, error)
}

// A BatchLoader is a Store that loads many keys in one call. [Cache.GetMany] uses it, and so do the background refreshes
// that reads set off within 2 ms of each other. The context of such a batch has the values of the first of those reads.
type BatchLoader interface {
	Store

	// LoadMany calls answer for each reqs[i], in any order and from any goroutine, with what [Loader.Load]
	// would return. A key left unanswered when LoadMany returns gets its error, or else [ErrNoValue].
	// So absence has to be said: return [ErrNotFound] to say it of all the rest.
	LoadMany(ctx context.Context, reqs []Request, answer func(i int, resp Response, err error)) error
}

// A Request asks a Store for one key.
type Request struct {
	Key []byte

	// Refresh is set when the cache holds a value: one that is no longer fresh, or any value for [Cache.Refresh].
	// Metadata is that value's.
	Refresh  bool
	Metadata []byte
}

// A Response is a Store's answer for one key.
type Response struct {
	Entry

	// NotModified answers a refresh: the cached value still holds, and starts on the lifetime given here.
	// Value is ignored, and nil Metadata keeps the old.
	NotModified bool

	// NoCache serves the answer to all who wait for it, but keeps neither it nor the key's old value.
	NoCache bool

	// Unshareable is NoCache for an answer that only the read that started the load may see.
	// The others then load for themselves, side by side, and their answers are not cached.
	Unshareable bool
}
