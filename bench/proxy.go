package main

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"time"
)

const (
	pageBytes      = 4096
	wrkConnections = 64
	coldClients    = 1000
)

// wrkScript walks through the URLs with requests that are made beforehand. Its arguments are their number and their size.
const wrkScript = `local requests, i = {}, 0
function init(args)
	for n = 1, tonumber(args[1]) do requests[n] = wrk.format("GET", "/page/" .. n .. "?" .. args[2]) end
end
function request()
	i = i % #requests + 1
	return requests[i]
end
`

// browserFields are what a browser sends for a stylesheet.
var browserFields = []string{
	"Connection: keep-alive",
	`sec-ch-ua-platform: "Linux"`,
	"User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0.0.0 Safari/537.36",
	`sec-ch-ua: "Google Chrome";v="131", "Chromium";v="131", "Not_A Brand";v="24"`,
	"sec-ch-ua-mobile: ?0",
	"Accept: text/css,*/*;q=0.1",
	"Sec-Fetch-Site: same-origin",
	"Sec-Fetch-Mode: no-cors",
	"Sec-Fetch-Dest: style",
	"Referer: https://www.example.com/articles/caching",
	"Accept-Encoding: gzip, deflate, br, zstd",
	"Accept-Language: en-GB,en;q=0.9,de;q=0.8",
}

// A proxyBench is an origin, for both proxies to stand in front of.
type proxyBench struct {
	*env
	origin   string // its URL
	served   proxyOrigin
	newPaths int
}

// newProxyBench builds the command, and starts the origin.
func newProxyBench(e *env) (b *proxyBench, closeOrigin func(), err error) {
	for _, program := range []string{"nginx", "wrk"} {
		if _, err := exec.LookPath(program); err != nil {
			return nil, nil, fmt.Errorf("install Debian's package %s: %w", program, err)
		}
	}
	b = &proxyBench{env: e}
	if err := errors.Join(buildCommand("..", b.command()), os.WriteFile(filepath.Join(b.dir, "walk.lua"), []byte(wrkScript), 0o600)); err != nil {
		return nil, nil, err
	}
	origin := httptest.NewServer(&b.served)
	b.origin = origin.URL
	return b, origin.Close, nil
}

func runProxy(e *env) error {
	b, closeOrigin, err := newProxyBench(e)
	if err != nil {
		return err
	}
	defer closeOrigin()
	if err := b.runHits(); err != nil {
		return err
	}
	return b.runStreams()
}

// newResource returns one that no proxy has seen.
func (b *proxyBench) newResource(prefix string, size int64) resource {
	b.newPaths++
	return resource{fmt.Sprint(prefix, b.newPaths), size}
}

// A proxyTrial measures a running proxy once.
type proxyTrial func(*proxyServer) (float64, error)

// sample measures serve, with some further flags, and nginx.
func (b *proxyBench) sample(measure proxyTrial, flags ...string) ([][]float64, error) {
	return b.sampleOf(b.starters(flags...), measure)
}

// sampleOf starts two proxies on an empty directory, and returns the results of each in the order of the rounds.
func (b *proxyBench) sampleOf(starters [2]proxyStarter, measure proxyTrial) ([][]float64, error) {
	dir, err := os.MkdirTemp(b.dir, "")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	var trials []trial
	for _, start := range starters {
		p, err := start(dir)
		if err != nil {
			return nil, err
		}
		defer p.stop()
		trials = append(trials, func() (float64, error) { return measure(p) })
	}
	return b.takeTurns(trials...)
}

var proxyHits = heading{Title: "Hits through the proxy", Unit: "hits a second", Rate: true}

// A hitsCase is a load that wrk makes.
type hitsCase struct {
	name   string
	urls   int
	size   int64
	fields []string
}

func hitsCases(e *env) []hitsCase {
	many := e.size(5000, 100)
	return []hitsCase{
		{"4 KiB, 1 URL", 1, pageBytes, nil},
		{"4 KiB, " + figure(float64(many)) + " URLs", many, pageBytes, nil},
		{"4 KiB, a browser's fields", many, pageBytes, browserFields},
		{"1 MiB, 16 URLs", 16, 1 << 20, nil},
	}
}

func (b *proxyBench) runHits() error {
	for _, c := range hitsCases(b.env) {
		if !b.wants("hits " + c.name) {
			continue
		}
		rates, err := b.sample(func(p *proxyServer) (float64, error) { return b.hits(p, c) })
		if err != nil {
			return err
		}
		both := named([]string{"serve", "nginx"}, rates)
		if err := b.record(comparison{heading: proxyHits, Case: c.name, Charted: true, Ours: both[:1], Rivals: both[1:]}); err != nil {
			return err
		}
	}
	return nil
}

var wrkRate = regexp.MustCompile(`Requests/sec:\s+([\d.]+)`)

// hits checks every page, which the first time fills the cache, and then runs wrk. No request may fail or miss.
func (b *proxyBench) hits(p *proxyServer, c hitsCase) (float64, error) {
	for n := range c.urls {
		if err := p.check(http.DefaultClient, resource{fmt.Sprint("/page/", n+1), c.size}); err != nil {
			return 0, err
		}
	}
	args := []string{fmt.Sprint("-t", max(runtime.NumCPU()/2, 1)), fmt.Sprint("-c", wrkConnections), fmt.Sprint("-d", b.size(2, 1))}
	for _, field := range c.fields {
		args = append(args, "-H", field)
	}
	args = append(args, p.url+resource{"/page/1", c.size}.target())
	if c.urls > 1 {
		args = append(args, "-s", filepath.Join(b.dir, "walk.lua"), "--", strconv.Itoa(c.urls), fmt.Sprint(c.size))
	}
	before := b.served.requests.Load()
	output, err := exec.Command("wrk", args...).CombinedOutput()
	rate := wrkRate.FindSubmatch(output)
	if err != nil || rate == nil || bytes.Contains(output, []byte("Non-2xx")) || bytes.Contains(output, []byte("Socket errors")) {
		return 0, errors.Join(err, fmt.Errorf("wrk failed:\n%s", output))
	}
	if misses := b.served.requests.Load() - before; misses != 0 {
		return 0, fmt.Errorf("%s missed %d times under wrk", p.cmd.Path, misses)
	}
	return strconv.ParseFloat(string(rate[1]), 64)
}

// cold counts the origin's requests while many clients, each on a connection of its own, ask for a new URL.
func (b *proxyBench) cold(p *proxyServer) (float64, error) {
	page := b.newResource("/cold/", pageBytes)
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 30 * time.Second}
	before := b.served.requests.Load()
	_, err := timeThreads(coldClients, func(int) error { return p.check(client, page) })
	return float64(b.served.requests.Load() - before), err
}
