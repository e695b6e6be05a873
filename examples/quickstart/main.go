// Quickstart puts the Go installation's sources behind a slow HTTP origin on loopback, and reads them through the
// cache three times: cold, hot, and after a restart with the origin gone. It checks every byte.
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"text/tabwriter"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/readthrough/readthrough"
)

const (
	latency = 20 * time.Millisecond
	readers = 32
)

func main() {
	if err := run(os.Stdout, 3000); err != nil {
		log.Fatal(err)
	}
}

func run(out io.Writer, count int) error {
	files, size, err := readSources(count)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "quickstart")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	var requests atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		time.Sleep(latency)
		_, _ = w.Write(files[r.URL.Query().Get("file")]) // a short body shows in the check
	}))
	defer origin.Close()
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: readers}}
	store := readthrough.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
		return fetch(ctx, client, origin.URL+"?file="+url.QueryEscape(string(key)))
	})

	fmt.Fprintf(out, "%d files, %.0f MiB, behind an origin that takes %v; %d readers\n\n", len(files), float64(size)/(1<<20), latency, readers)
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "pass\ttime\thot hits\twarm hits\torigin requests\t")
	passes := func(names ...string) error {
		cache, err := readthrough.Open(dir, store, &readthrough.Options{HotBytes: 128 << 20})
		if err != nil {
			return err
		}
		for _, name := range names {
			if err := readAll(cache, files); err != nil {
				return errors.Join(err, cache.Close())
			}
			s := cache.ResetStats()
			fmt.Fprintf(table, "%s\t%d ms\t%d\t%d\t%d\t\n", name, s.Uptime.Milliseconds(), s.HotHits, s.WarmHits, requests.Swap(0))
		}
		return cache.Close()
	}

	if err := passes("cold", "hot"); err != nil {
		return err
	}
	origin.Close()
	if err := passes("restarted, origin down"); err != nil {
		return err
	}
	fmt.Fprintln(table, "\nEvery byte matched.")
	return table.Flush()
}

func readAll(cache *readthrough.Cache, files map[string][]byte) error {
	var group errgroup.Group
	group.SetLimit(readers)
	for name, want := range files {
		group.Go(func() error {
			buf, err := cache.GetBuffer(context.Background(), []byte(name))
			if err != nil {
				return err
			}
			defer buf.Close()
			if !bytes.Equal(buf.Bytes(), want) {
				return fmt.Errorf("%s came back wrong", name)
			}
			return nil
		})
	}
	return group.Wait()
}

func fetch(ctx context.Context, client *http.Client, url string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the origin answered %s", resp.Status)
	}
	return io.ReadAll(resp.Body)
}

// readSources returns up to count of the Go installation's source files by name, and their size in all.
func readSources(count int) (files map[string][]byte, size int, err error) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		return nil, 0, fmt.Errorf("find the Go installation: %w", err)
	}
	src := os.DirFS(filepath.Join(strings.TrimSpace(string(root)), "src"))
	files = map[string][]byte{}
	err = fs.WalkDir(src, ".", func(name string, d fs.DirEntry, err error) error {
		switch {
		case len(files) == count:
			return fs.SkipAll
		case err == nil && d.Type().IsRegular() && strings.HasSuffix(name, ".go"):
			files[name], err = fs.ReadFile(src, name)
			size += len(files[name])
		}
		return err
	})
	return files, size, err
}
