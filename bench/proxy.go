package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

const (
	pageBytes      = 4096
	wrkConnections = 64
	coldClients    = 1000
	coldDelay      = 200 * time.Millisecond // of the origin, for a cold URL
)

// nginxConfig is nginx at its best for hits: a worker for each core, no log, connections that last, and
// cache files that stay open.
const nginxConfig = `%s
daemon off;
pid nginx.pid;
worker_processes %d;
worker_rlimit_nofile 16384;
events { worker_connections 4096; }
http {
	access_log off;
	sendfile on;
	tcp_nopush on;
	keepalive_requests 100000000;
	open_file_cache max=10000;
	client_body_temp_path temp;
	proxy_temp_path temp;
	fastcgi_temp_path temp;
	uwsgi_temp_path temp;
	scgi_temp_path temp;
	proxy_cache_path nginx-cache keys_zone=pages:16m use_temp_path=off;
	server {
		listen %s reuseport backlog=4096;
		location / {
			proxy_pass %s;
			proxy_cache pages;
			proxy_cache_lock on;
		}
	}
}
`

// wrkScript walks through the URLs with requests that are made beforehand.
const wrkScript = `local requests, i = {}, 0
function init(args)
	for n = 1, tonumber(args[1]) do requests[n] = wrk.format("GET", "/page/" .. n) end
end
function request()
	i = i % #requests + 1
	return requests[i]
end
`

// A proxyBench is an origin, with both proxies in front of it.
type proxyBench struct {
	*env
	requests    atomic.Int64 // to the origin
	coldURLs    int
	ours, nginx string // URLs
}

func runProxy(e *env) error {
	for _, program := range []string{"nginx", "wrk"} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("install Debian's package %s: %w", program, err)
		}
	}
	b := &proxyBench{env: e}
	origin := httptest.NewServer(http.HandlerFunc(b.serveOrigin))
	defer origin.Close()
	stop, err := b.startProxies(origin.URL)
	defer stop()
	if err != nil {
		return err
	}

	var rows [][]string
	for _, urls := range []int{1, e.size(5000, 100)} {
		name := fmt.Sprint("urls=", urls)
		if !e.wants(name) {
			continue
		}
		rates, err := e.medians(b.hits(b.ours, urls), b.hits(b.nginx, urls))
		if err != nil {
			return err
		}
		rows = append(rows, []string{name, fmt.Sprintf("%.0f", rates[0]), fmt.Sprintf("%.0f", rates[1]), e.lead("serve: "+name, rates[0], rates[1])})
	}
	e.table(fmt.Sprintf("Hits of 4 KiB a second, under wrk with %d connections", wrkConnections),
		[]string{"case", "readthrough", "nginx", "ratio"}, rows)

	if e.wants("cold") {
		counts, err := e.medians(b.cold(b.ours), b.cold(b.nginx))
		if err != nil {
			return err
		}
		e.table(fmt.Sprintf("Requests to the origin from %d clients on one cold URL", coldClients),
			[]string{"case", "readthrough", "nginx"}, [][]string{{"cold", fmt.Sprint(counts[0]), fmt.Sprint(counts[1])}})
	}
	return nil
}

// pageAt returns a body that shows which URL it belongs to.
func pageAt(path string) []byte { return bytes.Repeat([]byte(path+" "), pageBytes)[:pageBytes] }

func (b *proxyBench) serveOrigin(w http.ResponseWriter, r *http.Request) {
	b.requests.Add(1)
	if strings.HasPrefix(r.URL.Path, "/cold/") {
		time.Sleep(coldDelay)
	}
	w.Header().Set("Cache-Control", "max-age=3600")
	w.Header().Set("Content-Type", "text/plain")
	w.Header().Set("Content-Length", strconv.Itoa(pageBytes))
	w.Header().Set("Etag", `"1"`)
	_, _ = w.Write(pageAt(r.URL.Path)) // the client checks what arrives
}

// startProxies builds the command and starts it and nginx. Call stop even after an error.
func (b *proxyBench) startProxies(origin string) (stop func(), err error) {
	var started []*exec.Cmd
	stop = func() {
		for _, cmd := range started {
			_ = cmd.Process.Signal(os.Interrupt) // it may have ended
			_ = cmd.Wait()
		}
	}
	start := func(program string, args func(address string) ([]string, error)) (string, error) {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return "", err
		}
		address := l.Addr().String()
		l.Close()
		list, err := args(address)
		if err != nil {
			return "", err
		}
		cmd := exec.Command(program, list...)
		var output bytes.Buffer
		cmd.Stderr = &output
		if err := cmd.Start(); err != nil {
			return "", err
		}
		started = append(started, cmd)
		for range 500 {
			if err = checkPage(http.DefaultClient, "http://"+address, "/ready"); err == nil {
				return "http://" + address, nil
			}
			time.Sleep(10 * time.Millisecond)
		}
		stop()
		return "", fmt.Errorf("%s did not start: %w\n%s", program, err, &output)
	}

	binary := filepath.Join(b.dir, "readthrough")
	build := exec.Command("go", "build", "-o", binary, "./cmd/readthrough")
	build.Dir = ".."
	if output, err := build.CombinedOutput(); err != nil {
		return stop, fmt.Errorf("build the command (run this from bench/): %w\n%s", err, output)
	}
	b.ours, err = start(binary, func(address string) ([]string, error) {
		return []string{"serve", "--origin", origin, "--dir", filepath.Join(b.dir, "cache"), "--listen", address, "--admin", "off"}, nil
	})
	if err != nil {
		return stop, err
	}
	b.nginx, err = start("nginx", func(address string) ([]string, error) {
		user := ""
		if os.Getuid() == 0 {
			user = "user root;" // or its workers could not enter the directory
		}
		config := fmt.Appendf(nil, nginxConfig, user, runtime.NumCPU(), address, origin)
		return []string{"-p", b.dir, "-c", "nginx.conf"}, os.WriteFile(filepath.Join(b.dir, "nginx.conf"), config, 0o600)
	})
	return stop, errors.Join(err, os.WriteFile(filepath.Join(b.dir, "walk.lua"), []byte(wrkScript), 0o600))
}

func checkPage(client *http.Client, proxy, path string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, proxy+path, nil)
	if err != nil {
		return err
	}
	resp, err := client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && (resp.StatusCode != http.StatusOK || !bytes.Equal(body, pageAt(path))) {
		err = fmt.Errorf("%s%s: status %d, and a wrong body of %d bytes", proxy, path, resp.StatusCode, len(body))
	}
	return err
}

var wrkRate = regexp.MustCompile(`Requests/sec:\s+([\d.]+)`)

// hits checks every page, which the first time fills the cache, and then runs wrk. No request may fail or miss.
func (b *proxyBench) hits(proxy string, urls int) trial {
	return func() (float64, error) {
		for n := range urls {
			if err := checkPage(http.DefaultClient, proxy, fmt.Sprint("/page/", n+1)); err != nil {
				return 0, err
			}
		}
		args := []string{fmt.Sprint("-t", max(runtime.NumCPU()/2, 1)), fmt.Sprint("-c", wrkConnections), fmt.Sprint("-d", b.size(3, 1)), proxy + "/page/1"}
		if urls > 1 {
			args = append(args, "-s", filepath.Join(b.dir, "walk.lua"), "--", strconv.Itoa(urls))
		}
		before := b.requests.Load()
		output, err := exec.Command("wrk", args...).CombinedOutput()
		rate := wrkRate.FindSubmatch(output)
		if err != nil || rate == nil || bytes.Contains(output, []byte("Non-2xx")) || bytes.Contains(output, []byte("Socket errors")) {
			return 0, errors.Join(err, fmt.Errorf("wrk failed:\n%s", output))
		}
		if misses := b.requests.Load() - before; misses != 0 {
			return 0, fmt.Errorf("%s missed %d times under wrk", proxy, misses)
		}
		return strconv.ParseFloat(string(rate[1]), 64)
	}
}

// cold counts the origin's requests while many clients, each on a connection of its own, ask for a new URL.
func (b *proxyBench) cold(proxy string) trial {
	return func() (float64, error) {
		b.coldURLs++
		client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
		before := b.requests.Load()
		_, err := timeThreads(coldClients, func(int) error { return checkPage(client, proxy, fmt.Sprint("/cold/", b.coldURLs)) })
		return float64(b.requests.Load() - before), err
	}
}
