// Fleet runs two nodes in one process, to show a shared load, an invalidation and a replay after a restart.
//
//	redis-server --bind 127.0.0.1 --port 7000 --save '' &
//	go run ./examples/fleet redis://127.0.0.1:7000
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: fleet redis://HOST:PORT")
	}
	if err := run(os.Stdout, os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func run(out io.Writer, url string) error {
	option, err := rueidis.ParseURL(url)
	if err != nil {
		return err
	}
	option.DisableCache = true // the nodes are the cache
	client, err := rueidis.NewClient(option)
	if err != nil {
		return err
	}
	defer client.Close()

	dir, err := os.MkdirTemp("", "fleet")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	var loads atomic.Int64
	origin := readthrough.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
		return fmt.Appendf(nil, "%s from load %d", key, loads.Add(1)), nil
	})
	open := func(name string) (*fleet.Cache, error) {
		return fleet.Open(filepath.Join(dir, name), origin, nil, fleet.Config{Client: client, Namespace: "example"})
	}
	ctx := context.Background()
	show := func(name string, node *fleet.Cache, key string) error {
		value, err := node.Get(ctx, []byte(key))
		fmt.Fprintf(out, "%s reads %s\n", name, value)
		return err
	}

	a, err := open("a")
	if err != nil {
		return err
	}
	defer a.Close()
	if err := a.Empty(ctx); err != nil { // of what an earlier run left in Redis
		return err
	}
	b, err := open("b")
	if err != nil {
		return err
	}
	if err := errors.Join(show("a", a, "price"), show("b", b, "price"), show("b", b, "name"), b.Close()); err != nil {
		return err
	}

	fmt.Fprintln(out, "a deletes price while b is down")
	if err := a.Delete(ctx, []byte("price")); err != nil {
		return err
	}
	if b, err = open("b"); err != nil {
		return err
	}
	fmt.Fprintln(out, "b still holds name:", b.Contains([]byte("name")))
	return errors.Join(show("b", b, "price"), show("a", a, "price"), b.Close())
}
