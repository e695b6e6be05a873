package readthrough_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"time"

	"github.com/readthrough/readthrough"
)

// openExample opens a cache in a new directory, and returns it with a function that closes and removes it.
func openExample(store readthrough.Store, opts *readthrough.Options) (*readthrough.Cache, func()) {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	cache, err := readthrough.Open(dir, store, opts)
	check(err)
	return cache, func() { check(errors.Join(cache.Close(), os.RemoveAll(dir))) }
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func greet(_ context.Context, key []byte) ([]byte, error) {
	fmt.Printf("loading %s\n", key)
	if string(key) == "nobody" {
		return nil, readthrough.ErrNotFound
	}
	return fmt.Appendf(nil, "hello, %s\n", key), nil
}

func Example() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)

	for range 2 { // the second time stands for a restart
		cache, err := readthrough.Open(dir, readthrough.StoreFunc(greet), nil)
		check(err)
		buf, err := cache.GetBuffer(context.Background(), []byte("world"))
		check(err)
		_, err = buf.WriteTo(os.Stdout)
		check(errors.Join(err, buf.Close(), cache.Close()))
	}
	// Output:
	// loading world
	// hello, world
	// hello, world
}

func ExampleCache_Lookup() {
	cache, done := openExample(readthrough.StoreFunc(greet), &readthrough.Options{TTL: time.Hour})
	defer done()

	for range 2 {
		r, err := cache.Lookup(context.Background(), nil, []byte("world"))
		check(err)
		fmt.Println(r.Source, r.TTL, r.Stale)
	}
	// Output:
	// loading world
	// store 1h0m0s false
	// hot 1h0m0s false
}

func ExampleCache_SetEntry() {
	cache, done := openExample(nil, nil)
	defer done()
	ctx, key := context.Background(), []byte("session")

	for _, age := range []time.Duration{0, time.Hour} {
		check(cache.SetEntry(ctx, key, readthrough.Entry{Value: []byte("token"), TTL: 30 * time.Minute, Age: age}))
		fmt.Println(cache.Contains(key))
	}
	// Output:
	// true
	// false
}

func ExampleOptions_staleWhileRevalidate() {
	refreshing := make(chan struct{})
	store := readthrough.StoreFunc(func(context.Context, []byte) ([]byte, error) {
		close(refreshing)
		return []byte("new"), nil
	})
	cache, done := openExample(store, &readthrough.Options{TTL: time.Minute, StaleWhileRevalidate: time.Hour, TTLJitter: 0.1})
	defer done()
	ctx, key := context.Background(), []byte("prices")
	check(cache.SetEntry(ctx, key, readthrough.Entry{Value: []byte("old"), Age: 5 * time.Minute}))

	r, err := cache.Lookup(ctx, nil, key) // does not wait for the Store
	check(err)
	fmt.Printf("%s, stale: %v\n", r.Value, r.Stale)
	<-refreshing
	// Output: old, stale: true
}

func ExampleOptions_staleIfError() {
	down := readthrough.StoreFunc(func(context.Context, []byte) ([]byte, error) { return nil, errors.New("the origin is down") })
	cache, done := openExample(down, &readthrough.Options{TTL: time.Minute, StaleIfError: 24 * time.Hour})
	defer done()
	ctx, key := context.Background(), []byte("prices")
	check(cache.SetEntry(ctx, key, readthrough.Entry{Value: []byte("old"), Age: time.Hour}))

	value, err := cache.Get(ctx, key)
	fmt.Println(string(value), err, cache.Stats().LoadErrors)
	// Output: old <nil> 1
}

func ExampleOptions_notFoundTTL() {
	cache, done := openExample(readthrough.StoreFunc(greet), &readthrough.Options{NotFoundTTL: time.Minute})
	defer done()

	for range 2 {
		_, err := cache.Get(context.Background(), []byte("nobody"))
		fmt.Println(errors.Is(err, readthrough.ErrNotFound))
	}
	// Output:
	// loading nobody
	// true
	// true
}

func ExampleOptions_onRemove() {
	cache, done := openExample(nil, &readthrough.Options{
		OnRemove: func(key []byte, reason readthrough.RemoveReason) { fmt.Printf("%s was %v\n", key, reason) },
	})
	defer done() // Close waits for the calls
	ctx := context.Background()

	check(cache.Set(ctx, []byte("a"), []byte("1")))
	check(cache.Delete(ctx, []byte("a")))
	// Output: a was deleted
}

// reports is a Store whose values must be checked with the origin on every read.
type reports struct{}

func (s reports) Get(ctx context.Context, key []byte) ([]byte, error) {
	resp, err := s.Load(ctx, readthrough.Request{Key: key})
	return resp.Value, err
}

func (reports) Load(_ context.Context, req readthrough.Request) (resp readthrough.Response, err error) {
	const etag = "v7"
	resp.TTL = readthrough.None
	if resp.NotModified = string(req.Metadata) == etag; !resp.NotModified {
		resp.Value, resp.Metadata = []byte("a long report"), []byte(etag)
	}
	fmt.Println("not modified:", resp.NotModified)
	return resp, nil
}

func ExampleLoader() {
	cache, done := openExample(reports{}, nil)
	defer done()

	for range 2 {
		value, err := cache.Get(context.Background(), []byte("2026"))
		check(err)
		fmt.Println(string(value))
	}
	// Output:
	// not modified: false
	// a long report
	// not modified: true
	// a long report
}

// capitals is a Store that answers many keys at once.
type capitals map[string]string

func (s capitals) Get(_ context.Context, key []byte) ([]byte, error) {
	if city, ok := s[string(key)]; ok {
		return []byte(city), nil
	}
	return nil, readthrough.ErrNotFound
}

func (s capitals) LoadMany(ctx context.Context, reqs []readthrough.Request, answer func(int, readthrough.Response, error)) error {
	fmt.Println("one call for", len(reqs), "keys")
	for i, req := range reqs {
		value, err := s.Get(ctx, req.Key)
		answer(i, readthrough.Response{Entry: readthrough.Entry{Value: value}}, err)
	}
	return nil
}

func ExampleCache_GetMany() {
	cache, done := openExample(capitals{"fr": "Paris", "pe": "Lima"}, nil)
	defer done()

	results, errs := cache.GetMany(context.Background(), []byte("fr"), []byte("xx"), []byte("pe"))
	for i, r := range results {
		fmt.Printf("%q %v\n", r.Value, errs[i])
	}
	// Output:
	// one call for 3 keys
	// "Paris" <nil>
	// "" readthrough: not found
	// "Lima" <nil>
}

func ExampleCache_DeletePrefix() {
	cache, done := openExample(nil, nil)
	defer done()
	ctx := context.Background()
	for _, key := range []string{"user/1/name", "user/1/photo", "user/2/name"} {
		check(cache.Set(ctx, []byte(key), []byte("...")))
	}

	check(cache.DeletePrefix(ctx, []byte("user/1/")))
	fmt.Println(cache.Stats().NumItems)
	// Output: 1
}

func ExampleCache_Keys() {
	cache, done := openExample(nil, nil)
	defer done()
	ctx := context.Background()
	check(errors.Join(cache.Set(ctx, []byte("a"), []byte("1")), cache.Set(ctx, []byte("b"), []byte("22"))))

	var lines []string
	for info := range cache.Keys() {
		lines = append(lines, fmt.Sprintf("%s:%d", info.Key, info.Size))
	}
	slices.Sort(lines)
	fmt.Println(lines)
	// Output: [a:1 b:2]
}

func ExampleTyped() {
	type User struct{ Name string }
	keys, values := readthrough.JSON[int]{}, readthrough.JSON[User]{}
	store := readthrough.TypedStore(keys, values, func(_ context.Context, id int) (User, error) {
		return User{Name: fmt.Sprint("user ", id)}, nil
	})
	cache, done := openExample(store, nil)
	defer done()

	user, err := readthrough.NewTyped(cache, keys, values).Get(context.Background(), 42)
	check(err)
	fmt.Println(user.Name)
	// Output: user 42
}

// One query loads all the keys that a GetMany misses.
func ExampleTypedBatchStore() {
	type User struct{ Name string }
	keys, values := readthrough.String{}, readthrough.JSON[User]{}
	store := readthrough.TypedBatchStore(keys, values, func(_ context.Context, logins []string) (map[string]User, error) {
		fmt.Println("query for", logins)
		return map[string]User{"ada": {Name: "Ada"}, "bo": {Name: "Bo"}}, nil
	})
	cache, done := openExample(store, nil)
	defer done()

	users, err := readthrough.NewTyped(cache, keys, values).GetMany(context.Background(), "ada", "bo", "nobody")
	check(err)
	fmt.Println(users)
	// Output:
	// query for [ada bo nobody]
	// map[ada:{Ada} bo:{Bo}]
}

// Refresh replaces a value without a moment in which readers miss.
func ExampleCache_Refresh() {
	price := "10"
	cache, done := openExample(readthrough.StoreFunc(func(context.Context, []byte) ([]byte, error) {
		return []byte(price), nil
	}), nil)
	defer done()
	ctx, key := context.Background(), []byte("price")

	before, err := cache.Get(ctx, key)
	check(err)
	price = "12"
	_, err = cache.Refresh(ctx, key)
	check(err)
	after, err := cache.Get(ctx, key)
	check(err)
	fmt.Println(string(before), string(after))
	// Output: 10 12
}
