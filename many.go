package readthrough

import (
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"
)

// GetMany is [Cache.Lookup] for up to [MaxBatchKeys] keys. Each key gets its own result and its own error,
// which is [ErrNotFound] for an absence, so both slices are as long as keys.
//
// The misses go to the Store in one call if it is a [BatchLoader], and otherwise to single loads side by side.
// A key that is being loaded already is not loaded again.
func (c *Cache) GetMany(ctx context.Context, keys ...[]byte) ([]Result, []error) {
	results, errs := make([]Result, len(keys)), make([]error, len(keys))
	if len(keys) > MaxBatchKeys {
		err := fmt.Errorf("readthrough: GetMany of %d keys, and the limit is %d", len(keys), MaxBatchKeys)
		for i := range errs {
			errs[i] = err
		}
		return results, errs
	}
	done := func(i int, value []byte, err error) {
		if errs[i] = err; err == nil {
			results[i].Value = value
		}
	}

	var missed [][]byte
	var positions []int
	for i, key := range keys {
		if errs[i] = c.check(key); errs[i] != nil {
			continue
		}
		if value, ok, err := c.hit(ctx, []byte{}, key, nil, withMetadata, &results[i]); ok {
			done(i, value, err)
		} else {
			missed, positions = append(missed, key), append(positions, i)
		}
	}

	tickets := make([]ticket, len(missed))
	_, batch := c.store.(BatchLoader)
	if batch {
		c.joinAll(ctx, missed, tickets, true)
	}
	// Single loads start as slots come free, so that none spends its timeout waiting behind the others.
	var group errgroup.Group
	group.SetLimit(c.opts.MaxLoads)
	for n, i := range positions {
		group.Go(func() error {
			if !batch {
				tickets[n] = c.join(ctx, keys[i])
			}
			value, err := c.miss(ctx, tickets[n], []byte{}, keys[i], nil, &results[i])
			done(i, value, err)
			return nil
		})
	}
	_ = group.Wait() // each key has its own error
	return results, errs
}
