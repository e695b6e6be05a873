package proxy

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/httpcache"
)

// Preload makes a request for path, with its query and with or without its first slash, a hit for a [Handler],
// whichever encoding the client wants. It returns the size of the bodies that are now cached.
// The error for a 404 or 410 wraps [readthrough.ErrNotFound].
func Preload(ctx context.Context, cache Cache, path []byte) (int64, error) {
	target := httpcache.EscapeTarget("/" + strings.TrimPrefix(string(path), "/"))
	if len(target) > MaxTargetBytes {
		return 0, fmt.Errorf("%w: the path and query are over %d bytes", readthrough.ErrKeyTooLarge, MaxTargetBytes)
	}
	var total int64
	for _, encoding := range [...]string{identity, gzip} {
		out := lookup(ctx, cache, &http.Request{Header: http.Header{"Accept-Encoding": {encoding}}}, target, nil)
		out.close()
		if err := out.preloadError(cache.MaxValueBytes()); err != nil {
			return total, err
		}
		total += int64(len(out.Value))
		if httpcache.ParseHead(out.Metadata, nil).Variant == "" {
			break
		}
	}
	return total, nil
}

func (o *outcome) preloadError(limit int64) error {
	status := httpcache.ParseHead(o.Metadata, nil).Status
	if o.unshared() && o.status != 0 {
		status = o.status
	}
	switch {
	case isAbsence(status):
		return fmt.Errorf("%w: %w", readthrough.ErrNotFound, statusError(status))
	case o.unshared() && !isValue(status):
		return statusError(status)
	case o.err != nil:
		return o.err
	case o.isFallback():
		return errors.New("the origin failed, and the stale copy stays")
	case o.tooLarge:
		return fmt.Errorf("%w: the body is over the limit of %d bytes", readthrough.ErrValueTooLarge, limit)
	case o.unshared(), o.status != 0 && o.Source == readthrough.FromStore && !o.stored:
		return errors.New("not cacheable, by the origin's headers")
	}
	return nil
}
