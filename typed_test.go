package readthrough_test

import (
	"context"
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
