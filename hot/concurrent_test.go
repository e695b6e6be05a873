package hot_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/readthrough/readthrough/hot"
)

// versionSize makes every 16th version large enough for chunks.
func versionSize(version int) int {
	if version%16 == 0 {
		return 40 * kib
	}
	return 30 + version%700
}

// versionOf checks that v is one whole value of key k.
func versionOf(k, v []byte) (version int, err error) {
	_, err = fmt.Sscanf(string(v[:min(len(v), 20)]), "%d of", &version)
	if err != nil || !bytes.Equal(v, value(k, version, versionSize(version))) {
		return 0, fmt.Errorf("%s has the foreign or torn value %.60q of %d bytes", k, v, len(v))
	}
	return version, nil
}

func TestConcurrentReadsAreWholeAndNeverStale(t *testing.T) {
	inBothModes(t, func(t *testing.T, path string) {
		c := open(t, hot.Config{MaxBytes: mib, Path: path})
		const writers, keys = 2, 64
		var floor [keys]atomic.Int64 // older versions have been overwritten or deleted
		var writing, reading sync.WaitGroup
		var done atomic.Bool
		for w := range writers {
			writing.Go(func() {
				rng := rand.New(rand.NewPCG(uint64(w), 0))
				for version := 1; version < 3000; version++ {
					i := rng.IntN(keys/writers)*writers + w
					if version%1000 == 0 {
						c.Reset()
					} else if version%7 == 0 {
						c.Delete(key(i))
					} else if err := c.Set(key(i), value(key(i), version, versionSize(version))); err != nil {
						t.Error(err)
					}
					floor[i].Store(int64(version))
				}
			})
		}
		for range 2 {
			reading.Go(func() {
				var v []byte
				for i := 0; !done.Load(); i = (i + 1) % keys {
					var ok bool
					oldest := floor[i].Load()
					if v, ok = c.Get(v[:0], key(i)); ok {
						if version, err := versionOf(key(i), v); err != nil || int64(version) < oldest {
							t.Errorf("version %d after %d: %v", version, oldest, err)
							return
						}
					}
				}
			})
		}
		writing.Wait()
		done.Store(true)
		reading.Wait()
	})
}

func TestCloseAmidTraffic(t *testing.T) {
	inBothModes(t, func(t *testing.T, path string) {
		for range 5 {
			c := open(t, hot.Config{MaxBytes: mib, Path: path})
			var started, wg sync.WaitGroup
			for g := range 4 {
				started.Add(1)
				wg.Go(func() {
					for version := 0; ; version++ {
						if version == 20 {
							started.Done()
						}
						err := c.Set(key(g), value(key(g), version, versionSize(version)))
						for k, v := range c.All() {
							if _, err := versionOf(k, v); err != nil {
								t.Error(err)
							}
						}
						c.Get(nil, key(g))
						if errors.Is(err, hot.ErrClosed) {
							return
						}
					}
				})
			}
			started.Wait()
			wg.Go(c.Reset)
			wg.Go(func() {
				if err := c.Close(); err != nil {
					t.Error(err)
				}
			})
			must(t, c.Close())
			wg.Wait()

			c.Reset()
			wantMiss(t, c, key(0))
			if c.Delete(key(0)) || c.Len() != 0 {
				t.Error("a closed cache has entries")
			}
			for _, err := range []error{c.Set(key(0), make([]byte, mib)), c.SaveToFile(tempPath(t))} {
				if !errors.Is(err, hot.ErrClosed) {
					t.Errorf("after Close: %v", err)
				}
			}
		}
	})
}
