package main

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/readthrough/readthrough/internal/redistest"
)

// A balancer is HAProxy on loopback, with the configuration that the manual offers.
type balancer struct {
	t            *testing.T
	proxy, admin string // HOST:PORT
	logPath      string
}

func findHAProxy(t *testing.T) string {
	for _, name := range []string{"haproxy", "/usr/sbin/haproxy"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	if os.Getenv("CI") != "" {
		t.Fatal("CI is set, and there is no haproxy")
	}
	t.Skip("this test needs haproxy")
	return ""
}

// config returns the example with the test's addresses in place of its own, and with no other change.
func (b *balancer) config(nodes []*fleetNode) string {
	example, err := os.ReadFile("../../examples/haproxy/haproxy.cfg")
	if err != nil {
		b.t.Fatal(err)
	}
	text := string(example)
	replace := func(old, with string) {
		if strings.Count(text, old) != 1 {
			b.t.Fatalf("the example does not have %q once", old)
		}
		text = strings.Replace(text, old, with, 1)
	}
	replace("bind 127.0.0.1:9090", "bind "+b.admin)
	replace("bind :80\n", "bind "+b.proxy+"\n")
	for i, n := range nodes {
		id := i + 1
		_, adminPort, _ := net.SplitHostPort(n.admin)
		replace(fmt.Sprintf("node%d.example:8080 id %[1]d port 9090", id), fmt.Sprintf("%s id %d port %s", n.proxy, id, adminPort))
		replace(fmt.Sprintf("node%d.example:9090", id), n.admin)
	}
	return text
}

func startBalancer(t *testing.T, program string, nodes []*fleetNode) *balancer {
	dir := t.TempDir()
	b := &balancer{
		t: t, logPath: filepath.Join(dir, "log"),
		proxy: "127.0.0.1:" + redistest.FreePort(), admin: "127.0.0.1:" + redistest.FreePort(),
	}
	configPath := filepath.Join(dir, "haproxy.cfg")
	if err := os.WriteFile(configPath, []byte(b.config(nodes)), 0o600); err != nil {
		t.Fatal(err)
	}
	log, err := os.Create(b.logPath)
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	cmd := exec.Command(program, "-db", "-n", "200", "-f", configPath) // in the foreground, with few connections
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have ended
		_ = cmd.Wait()
		if t.Failed() {
			t.Logf("HAProxy's log:\n%s", b.log())
		}
	})
	waitUntil(t, "HAProxy listens", func() bool {
		conn, err := net.Dial("tcp", b.admin)
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
	return b
}

func (b *balancer) log() string {
	text, _ := os.ReadFile(b.logPath)
	return string(text)
}

func (b *balancer) awaitLog(text string) {
	b.t.Helper()
	waitUntil(b.t, "HAProxy logs "+text, func() bool { return strings.Contains(b.log(), text) })
}

// Four nodes hold data of three times one node's capacity. They share no values, so every miss is a request to the origin.
func TestDisksAddUpBehindHAProxy(t *testing.T) {
	t.Parallel()
	const (
		capacity  = 4 << 20
		bodyBytes = 32 << 10
		urls      = 3 * capacity / bodyBytes
	)
	program := findHAProxy(t)
	redis, origin := redistest.Start(t), startVersionedOrigin(t, bodyBytes)
	var nodes []*fleetNode
	for range 4 {
		nodes = append(nodes, startFleetNode(t, origin, nil, "--capacity", fmt.Sprint(capacity),
			"--redis", "redis://"+redis.Addr, "--redis-invalidate-only", patientRedis))
	}
	b := startBalancer(t, program, nodes)

	var targets []string
	for i := range urls {
		targets = append(targets, fmt.Sprintf("/img/%d.png?w=%d", i/2, 100+i%2))
	}
	// read fails on any answer that is not the origin's present one, and returns what had to be loaded.
	read := func(targets []string) []string {
		t.Helper()
		for _, target := range targets {
			wantCurrent(t, origin, b.proxy, target)
		}
		return origin.takeLoads()
	}
	wantLoads := func(when string, got, want []string) {
		t.Helper()
		if !slices.Equal(got, want) {
			t.Fatalf("%s, %d URLs were loaded, want %d:\n got %q\nwant %q", when, len(got), len(want), got, want)
		}
	}
	changeAndPurge := func(targets []string) {
		t.Helper()
		for _, target := range targets {
			origin.change(target)
			status, body := sendTo(t, http.MethodDelete, b.admin, "/api/v1/cache"+target)
			if status != http.StatusOK { // 404 would mean that it went to a node that does not hold the URL
				t.Fatalf("the purge of %s got %d: %s", target, status, body)
			}
		}
	}

	wantLoads("from cold", read(targets), targets)
	wantLoads("with all nodes warm", read(targets), nil)
	changeAndPurge(targets[:20])
	wantLoads("after purges", read(targets), targets[:20])

	lost := nodes[1]
	var share, others []string
	for _, target := range targets {
		if lost.holds(target) {
			share = append(share, target)
		} else {
			others = append(others, target)
		}
	}
	if len(share) < urls/6 || len(share) > urls/3 {
		t.Fatalf("one of four nodes holds %d of %d URLs", len(share), urls)
	}

	// A published purge waits for the node's disk, so the kill loses no entry that was still queued.
	waitUntil(t, "the node has synced", func() bool { return tryPurge(t, lost.admin, "/none") })
	lost.kill()
	b.awaitLog("admins/node2 is DOWN")
	wantLoads("from the other nodes' shares", read(others), nil)
	wantLoads("from the lost node's share", read(share), share)

	// These change while their node is away, with the old versions on its disk.
	changed := share[len(share)-20:]
	changeAndPurge(changed)
	wantLoads("after purges without the node", read(changed), changed)

	lost.start()
	b.awaitLog("admins/node2 is UP")
	wantLoads("after the node's return", read(share), changed)

	// The three that were left had no more room than the data takes, so the fullest has evicted a few of its own.
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	evicted := read(others)
	t.Logf("of %d URLs, the lost node's %d were loaded again, and %d others", urls, len(share), len(evicted))
	if len(evicted) > urls/10 {
		t.Errorf("%d URLs of the other nodes were loaded again", len(evicted))
	}

	// The nodes that stood in still hold these. Redis tells them of the purges, in case they stand in again.
	changeAndPurge(changed)
	waitUntil(t, "every node has dropped the URLs", func() bool {
		return !slices.ContainsFunc(nodes, func(n *fleetNode) bool { return slices.ContainsFunc(changed, n.holds) })
	})
	lost.kill()
	wantLoads("before the health check has noticed", read(changed[:2]), changed[:2])
}
