package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/readthrough/readthrough/fleet"
)

// waitUntil polls ok until it holds, and fails the test if that takes far longer than it should.
func waitUntil(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for start := time.Now(); !ok(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > time.Minute {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// A versionedOrigin is a web server that has every URL, at version 0 until it is changed.
type versionedOrigin struct {
	url       string
	bodyBytes int

	mu       sync.Mutex
	versions map[string]int
	loaded   []string // the targets of the requests since takeLoads
}

func startVersionedOrigin(t *testing.T, bodyBytes int) *versionedOrigin {
	o := &versionedOrigin{bodyBytes: bodyBytes, versions: map[string]int{}}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.mu.Lock()
		o.loaded = append(o.loaded, r.RequestURI)
		o.mu.Unlock()
		w.Header().Set("Cache-Control", "max-age=86400")
		_, _ = io.WriteString(w, o.body(r.RequestURI))
	}))
	t.Cleanup(server.Close)
	o.url = server.URL
	return o
}

// body returns the present body of a path and query.
func (o *versionedOrigin) body(target string) string {
	o.mu.Lock()
	defer o.mu.Unlock()
	text := fmt.Sprintf("%s@%d", target, o.versions[target])
	return text + strings.Repeat(" ", o.bodyBytes-len(text))
}

func (o *versionedOrigin) change(target string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.versions[target]++
}

func (o *versionedOrigin) takeLoads() []string {
	o.mu.Lock()
	defer o.mu.Unlock()
	loaded := o.loaded
	o.loaded = nil
	return loaded
}

// A fleetNode is a process of "readthrough serve" on loopback.
type fleetNode struct {
	t    *testing.T
	dir  string
	env  []string
	args []string
	cmd  *exec.Cmd

	proxy, admin string // HOST:PORT, which stay the same when the node starts again
}

// startFleetNode starts a node, and waits until it has joined its fleet. env is added to its environment.
func startFleetNode(t *testing.T, origin *versionedOrigin, env []string, args ...string) *fleetNode {
	t.Helper()
	n := &fleetNode{
		t: t, dir: t.TempDir(), env: env, proxy: "127.0.0.1:0", admin: "127.0.0.1:0",
		args: append([]string{"--origin", origin.url, "--hot", "1MiB"}, args...),
	}
	t.Cleanup(func() {
		n.kill()
		if t.Failed() {
			t.Logf("the log of the node at %s:\n%s", n.proxy, n.log())
		}
	})
	n.start()
	return n
}

func (n *fleetNode) start() {
	n.t.Helper()
	log, err := os.Create(filepath.Join(n.dir, "log"))
	if err != nil {
		n.t.Fatal(err)
	}
	defer log.Close()
	args := []string{"serve", "--dir", filepath.Join(n.dir, "cache"), "--listen", n.proxy, "--admin", n.admin}
	n.cmd = exec.Command("readthrough", append(args, n.args...)...)
	n.cmd.Env = append([]string{"GOCOVERDIR=" + os.Getenv("GOCOVERDIR")}, n.env...)
	n.cmd.Stderr = log
	if err := n.cmd.Start(); err != nil {
		n.t.Fatal(err)
	}

	serving := regexp.MustCompile(`msg=serving .*proxy=http://(\S+) .*admin=http://(\S+)\s`)
	waitUntil(n.t, "the node serves", func() bool { return serving.MatchString(n.log()) })
	addresses := serving.FindStringSubmatch(n.log())
	n.proxy, n.admin = addresses[1], addresses[2]
	waitUntil(n.t, "the node has joined", func() bool { return n.link().Connected })
}

// kill ends the node as kill -9 does.
func (n *fleetNode) kill() {
	if n.cmd != nil && n.cmd.Process != nil {
		_ = n.cmd.Process.Kill() // it may have ended
		_ = n.cmd.Wait()
	}
}

func (n *fleetNode) log() string {
	text, _ := os.ReadFile(filepath.Join(n.dir, "log"))
	return string(text)
}

func (n *fleetNode) link() fleet.LinkStats {
	n.t.Helper()
	_, body := sendTo(n.t, http.MethodGet, n.admin, "/api/v1/stats")
	var stats struct{ Fleet fleet.LinkStats }
	if err := json.Unmarshal([]byte(body), &stats); err != nil {
		n.t.Fatalf("%v in %q", err, body)
	}
	return stats.Fleet
}

// holds reports whether the node has target in its cache.
func (n *fleetNode) holds(target string) bool {
	n.t.Helper()
	status, _ := sendTo(n.t, http.MethodHead, n.admin, "/api/v1/cache"+target)
	return status == http.StatusOK
}

// sendTo makes a request with no body, and returns the response's status and body.
func sendTo(t *testing.T, method, address, target string) (status int, body string) {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, "http://"+address+target, nil)
	if err != nil {
		t.Fatal(err)
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		t.Fatal(err)
	}
	return resp.StatusCode, string(text)
}

// wantCurrent reads target from the proxy at address, and fails unless it gets what the origin has now.
func wantCurrent(t *testing.T, origin *versionedOrigin, address, target string) {
	t.Helper()
	status, body := sendTo(t, http.MethodGet, address, target)
	if want := origin.body(target); status != http.StatusOK || body != want {
		t.Fatalf("got %d with %.60q, want %.60q", status, body, want)
	}
}

// tryPurge purges target through the admin API at address, and reports whether the purge was published.
func tryPurge(t *testing.T, address, target string) bool {
	t.Helper()
	status, _ := sendTo(t, http.MethodDelete, address, "/api/v1/cache"+target)
	return status == http.StatusOK || status == http.StatusNotFound
}
