package readthrough_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

// A batchStore takes a second for each call. A key's value is the key, unless its name says otherwise.
type batchStore struct {
	mu     sync.Mutex
	calls  []string
	broken bool // keys that start with "x" go unanswered
}

func (s *batchStore) note(call string) (broken bool) {
	s.mu.Lock()
	s.calls = append(s.calls, call)
	broken = s.broken
	s.mu.Unlock()
	time.Sleep(time.Second)
	return broken
}

func (s *batchStore) Get(_ context.Context, key []byte) ([]byte, error) {
	s.note("get " + string(key))
	return key, nil
}

func (s *batchStore) LoadMany(_ context.Context, reqs []rt.Request, answer func(int, rt.Response, error)) (err error) {
	var keys []string
	for _, req := range reqs {
		keys = append(keys, string(req.Key))
	}
	broken := s.note(strings.Join(keys, "+"))
	for i, key := range keys {
		switch {
		case key == "absent":
			answer(i, rt.Response{}, rt.ErrNotFound)
		case key == "panic":
			panic("boom")
		case key == "skipped":
		case key[0] == 'x' && broken:
			err = errOrigin
		default:
			answer(i, rt.Response{Entry: rt.Entry{Value: []byte(key)}}, nil)
			answer(i, rt.Response{}, errOrigin) // only the first answer counts
		}
	}
	answer(len(keys), rt.Response{}, nil)
	return err
}

// getMany returns one word for each key: the source of its value, or the error.
func getMany(c *rt.Cache, keys ...string) string {
	var raw [][]byte
	for _, key := range keys {
		raw = append(raw, []byte(key))
	}
	results, errs := c.GetMany(bg, raw...)
	var words []string
	for i, r := range results {
		word := r.Source.String()
		if errs[i] != nil || string(r.Value) != keys[i] {
			word = "other"
		}
		for name, err := range map[string]error{
			"absent": rt.ErrNotFound, "failed": errOrigin, "novalue": rt.ErrNoValue, "nokey": rt.ErrNoKey, "closed": rt.ErrClosed,
		} {
			if errors.Is(errs[i], err) {
				word = name
			}
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

func TestGetManyGivesEachKeyItsOwnResult(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &batchStore{broken: true}
		c := mustOpen(t, t.TempDir(), store, rt.Options{NotFoundTTL: time.Hour})
		must(t, c.Set(bg, []byte("a"), []byte("a")))
		keys := []string{"a", "b", "x1", "absent", "", "b", "skipped", "x2"}
		wantEqual(t, "first", getMany(c, keys...), "hot store failed absent nokey store failed failed")
		store.broken = false
		wantEqual(t, "second", getMany(c, keys...), "hot hot store absent nokey hot novalue store")
		wantEqual(t, "calls", fmt.Sprint(store.calls), "[b+x1+absent+skipped+x2 x1+skipped+x2]")
		wantEqual(t, "reads", c.Stats().Hits+c.Stats().Misses, 14)
		wantEqual(t, "a panic midway", getMany(c, "c", "panic", "d"), "store other other")
		wantEqual(t, "no keys", getMany(c), "")

		_, errs := c.GetMany(bg, slices.Repeat([][]byte{[]byte("a")}, rt.MaxBatchKeys+1)...)
		wantErrText(t, errs[rt.MaxBatchKeys], "limit is 65536")
	})
}

func TestGetManySharesFlights(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &batchStore{}
		c := mustOpen(t, t.TempDir(), store, rt.Options{})
		before := goGet(bg, c, []byte("a"))
		synctest.Wait()
		first := make(chan string)
		go func() { first <- getMany(c, "a", "b", "c") }()
		synctest.Wait()
		after := goGet(bg, c, []byte("b"))
		wantEqual(t, "second", getMany(c, "c", "d", "a"), "store store store")
		wantEqual(t, "first", <-first, "store store store")
		must(t, errors.Join((<-before).err, (<-after).err))
		wantEqual(t, "calls", fmt.Sprint(store.calls), "[get a b+c d]")
	})
}

func TestGetManyMeetsDeleteAndClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := mustOpen(t, t.TempDir(), &batchStore{}, rt.Options{})
		time.AfterFunc(time.Millisecond, func() { _ = c.Delete(bg, []byte("b")) })
		wantEqual(t, "first", getMany(c, "a", "b"), "store store")
		wantGone(t, c, []byte("b"))
		time.AfterFunc(time.Millisecond, func() { _ = c.Close() })
		wantEqual(t, "second", getMany(c, "a", "b"), "hot closed")
		time.Sleep(time.Second) // for the Store, which ignores its context
	})
}

func TestGetManyLoadsSideBySideWithoutABatchLoader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := rt.StoreFunc((&batchStore{}).Get)
		c := mustOpen(t, t.TempDir(), store, rt.Options{MaxLoads: 2, LoadTimeout: 1500 * time.Millisecond})
		start := time.Now()
		wantEqual(t, "results", getMany(c, "a", "b", "c", "d", "e", "f"), "store store store store store store")
		wantEqual(t, "time", time.Since(start), 3*time.Second)
	})
}
