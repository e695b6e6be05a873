package readthrough_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

func openTyped[V any](t *testing.T, dir string, load func(context.Context, int) (V, error)) (*rt.Cache, *rt.Typed[int, V]) {
	c := mustOpen(t, dir, rt.TypedStore(rt.JSON[int]{}, rt.JSON[V]{}, load), rt.Options{})
	return c, rt.NewTyped(c, rt.JSON[int]{}, rt.JSON[V]{})
}

func TestTypedReloadsWhatNoLongerDecodes(t *testing.T) {
	type before struct{ Name string }
	type after struct{ FullName string }
	dir := t.TempDir()
	c, old := openTyped(t, dir, func(context.Context, int) (before, error) { return before{"old"}, nil })
	got, err := old.Get(bg, 1)
	must(t, err)
	wantEqual(t, "value", got, before{"old"})
	mustClose(t, c, dir)

	c, typed := openTyped(t, dir, func(context.Context, int) (after, error) { return after{"new"}, nil })
	for range 2 {
		got, err := typed.Get(bg, 1)
		must(t, err)
		wantEqual(t, "value", got, after{"new"})
	}
	wantEqual(t, "loads", c.Stats().Loads, 1)
}

func TestTypedGivesUpOnAStoreThatNeverDecodes(t *testing.T) {
	c := mustOpen(t, t.TempDir(), rt.StoreFunc(func(context.Context, []byte) ([]byte, error) { return []byte("1 2"), nil }), rt.Options{})
	must(t, c.Set(bg, []byte("1"), []byte("x")))
	_, err := rt.NewTyped(c, rt.JSON[int]{}, rt.JSON[int]{}).Get(bg, 1)
	wantErrText(t, err, "decode the value")
	wantEqual(t, "loads", c.Stats().Loads, 1)
	wantGone(t, c, []byte("1"))
}

func TestTypedWrites(t *testing.T) {
	_, typed := openTyped(t, t.TempDir(), func(context.Context, int) (float64, error) { return 0, rt.ErrNotFound })
	for key := range 3 {
		must(t, typed.Set(bg, key, 1.5))
	}
	must(t, typed.Delete(bg, 0))
	wantErrText(t, typed.Set(bg, 1, math.NaN()), "encode the value")
	for key := range 2 {
		_, err := typed.Get(bg, key)
		wantErr(t, err, rt.ErrNotFound)
	}
	got, err := typed.Get(bg, 2)
	must(t, err)
	wantEqual(t, "value", got, 1.5)
}

func TestTypedKeysNeverShareAnEncoding(t *testing.T) {
	type id struct{ n int }
	c := mustOpen(t, t.TempDir(), nil, rt.Options{})
	byID := rt.NewTyped(c, rt.JSON[id]{}, rt.JSON[string]{})
	if byID.Set(bg, id{1}, "one") == nil {
		if v, err := byID.Get(bg, id{2}); err == nil {
			t.Errorf("id 2 has %q", v)
		}
	}
	byName := rt.NewTyped(c, rt.JSON[string]{}, rt.JSON[string]{})
	if byName.Set(bg, "\xff", "ff") == nil {
		if v, err := byName.Get(bg, "\xfe"); err == nil {
			t.Errorf(`"\xfe" has %q`, v)
		}
	}
}

func TestManyReadersOfABadValueShareItsReload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, typed := openTyped(t, t.TempDir(), func(context.Context, int) (int, error) {
			time.Sleep(time.Second)
			return 7, nil
		})
		must(t, c.Set(bg, []byte("1"), []byte("x")))
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() {
				if got, err := typed.Get(bg, 1); got != 7 {
					t.Errorf("got %d, error %v", got, err)
				}
			})
		}
		wg.Wait()
		if loads := c.Stats().Loads; loads > 2 { // one may begin during the Delete, and be overtaken by it
			t.Errorf("%d loads", loads)
		}
	})
}

func TestTypedReadsAnAPIThatHasMoreFields(t *testing.T) {
	type user struct{ Name string }
	api := rt.StoreFunc(func(_ context.Context, path []byte) ([]byte, error) {
		if string(path) != "users/\xff 1" {
			return nil, rt.ErrNotFound
		}
		return []byte(`{"name": "Ada", "added_later": [1]}` + "\n"), nil
	})
	c := mustOpen(t, t.TempDir(), api, rt.Options{TTL: time.Hour, NotFoundTTL: time.Minute})
	users := rt.NewTyped(c, rt.String{}, rt.LenientJSON[user]{})
	for _, source := range []rt.Source{rt.FromStore, rt.FromHot} {
		got, r, err := users.Lookup(bg, "users/\xff 1")
		if err != nil || got.Name != "Ada" || r.Source != source || r.TTL != time.Hour {
			t.Errorf("got %v, %+v, %v", got, r, err)
		}
	}
	_, r, err := users.Lookup(bg, "nobody")
	wantErr(t, err, rt.ErrNotFound)
	wantEqual(t, "the absence's TTL", r.TTL, time.Minute)
	_, err = users.Get(bg, "")
	wantErr(t, err, rt.ErrNoKey)

	must(t, c.Set(bg, []byte("users/\xff 1"), []byte(`{"name": 7}`)))
	got, _, err := users.Lookup(bg, "users/\xff 1")
	must(t, err)
	wantEqual(t, "after a value of the wrong type", got.Name, "Ada")

	texts := rt.NewTyped(c, rt.String{}, rt.String{})
	must(t, texts.Set(bg, "empty", ""))
	text, err := texts.Get(bg, "empty")
	must(t, err)
	wantEqual(t, "an empty string", text, "")
}

// squares is a batch function. Negative keys are absent, and while it is broken it fails for those from 100.
type squares struct {
	calls  [][]int
	broken bool
}

func (s *squares) load(_ context.Context, keys []int) (map[int]int, error) {
	s.calls = append(s.calls, keys)
	found := map[int]int{999: 0} // nobody has asked for this one
	var err error
	for _, key := range keys {
		if key >= 100 && s.broken {
			err = errOrigin
		} else if key >= 0 {
			found[key] = key * key
		}
	}
	return found, err
}

func openSquares(t *testing.T) (*squares, *rt.Cache, *rt.Typed[int, int]) {
	s, ints := &squares{}, rt.JSON[int]{}
	c := mustOpen(t, t.TempDir(), rt.TypedBatchStore(ints, ints, s.load), rt.Options{NotFoundTTL: time.Hour})
	return s, c, rt.NewTyped(c, ints, ints)
}

func TestTypedGetManyLoadsItsMissesInOneCall(t *testing.T) {
	s, c, typed := openSquares(t)
	one, err := typed.Get(bg, 1)
	must(t, err)
	wantEqual(t, "a single read", one, 1)
	_, err = typed.Get(bg, -1)
	wantErr(t, err, rt.ErrNotFound)
	must(t, errors.Join(c.Set(bg, []byte("4"), []byte("x")), c.Set(bg, []byte("5"), []byte("x"))))

	for range 2 {
		got, err := typed.GetMany(bg, 0, 1, 2, -1, -2, 2, 4, 5)
		must(t, err)
		wantEqual(t, "values", fmt.Sprint(got), "map[0:0 1:1 2:4 4:16 5:25]")
	}
	wantEqual(t, "calls", fmt.Sprint(s.calls), "[[1] [-1] [0 2 -2] [4 5]]")
	wantGone(t, c, []byte("999"))

	_, errs := c.GetMany(bg, []byte("no number"), []byte("6"), []byte(" 6"))
	wantErrText(t, errs[0], "decode the key")
	must(t, errors.Join(errs[1:]...))
	wantEqual(t, "the last call", fmt.Sprint(s.calls[4:]), "[[6]]")
	_, err = typed.GetMany(bg, make([]int, rt.MaxBatchKeys+1)...)
	wantErrText(t, err, "limit is 65536")
}

func TestTypedBatchThatFailsCachesNoAbsence(t *testing.T) {
	s, _, typed := openSquares(t)
	s.broken = true
	got, err := typed.GetMany(bg, 3, 100, 101)
	wantErr(t, err, errOrigin)
	wantErrText(t, err, `2 of 3 keys failed, the first being "100"`)
	wantEqual(t, "values", fmt.Sprint(got), "map[3:9]")

	s.broken = false
	got, err = typed.GetMany(bg, 3, 100, 101)
	must(t, err)
	wantEqual(t, "values", fmt.Sprint(got), "map[3:9 100:10000 101:10201]")
}

func TestTypedRefresh(t *testing.T) {
	s, _, typed := openSquares(t)
	must(t, typed.Set(bg, 100, 7))
	for _, want := range []int{7, 10000} {
		s.broken = want == 7
		_, err := typed.Refresh(bg, 100)
		wantEqual(t, "failed", errors.Is(err, errOrigin), s.broken)
		got, err := typed.Get(bg, 100)
		must(t, err)
		wantEqual(t, "value", got, want)
	}
}

func TestTypedWorksOverAByteCacheWithNoMoreMethods(t *testing.T) {
	_, c, _ := openSquares(t)
	typed := rt.NewTyped(struct{ rt.ByteCache }{c}, rt.JSON[int]{}, rt.JSON[int]{})
	got, err := typed.GetMany(bg, 2, -1, 3)
	must(t, err)
	wantEqual(t, "values", fmt.Sprint(got), "map[2:4 3:9]")
	_, _, err = typed.Lookup(bg, 2)
	wantErr(t, err, errors.ErrUnsupported)
	_, err = typed.Refresh(bg, 2)
	wantErr(t, err, errors.ErrUnsupported)
}
