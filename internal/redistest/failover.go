package redistest

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// StartFollower runs a replica of a primary that is in no cluster, and waits until it is in step.
func StartFollower(t testing.TB, primary *Server, args ...string) *Server {
	t.Helper()
	primary.Do(t, "CONFIG", "SET", "repl-diskless-sync", "no") // which would wait for more replicas
	s := Start(t, append([]string{"--repl-diskless-sync", "no"}, args...)...)
	s.Do(t, "REPLICAOF", host, primary.Port())
	s.awaitReply(t, "master_link_status:up", "INFO", "replication")
	return s
}

// AwaitInStep waits until replica has all that primary has now.
func AwaitInStep(t testing.TB, primary, replica *Server) {
	t.Helper()
	want := primary.offset(t)
	await(t, func() error {
		if got := replica.offset(t); got < want {
			return fmt.Errorf("redistest: the replica stays at offset %d of %d", got, want)
		}
		return nil
	})
}

// offset returns the server's place in the stream of replication.
func (s *Server) offset(t testing.TB) int64 {
	t.Helper()
	info, _ := s.Do(t, "INFO", "replication").ToString()
	_, rest, _ := strings.Cut(info, "\nmaster_repl_offset:")
	var offset int64
	if _, err := fmt.Sscan(rest, &offset); err != nil {
		t.Fatalf("redistest: no offset in %q", info)
	}
	return offset
}

// SentinelName is the name under which StartSentinel's Sentinel knows its primary.
const SentinelName = "main"

// StartSentinel runs a Sentinel that watches primary, and promotes a replica when primary has been silent for a second.
// It returns once the Sentinel knows a replica. settings are more lines for its configuration.
func StartSentinel(t testing.TB, primary *Server, settings ...string) *Server {
	t.Helper()
	text := "sentinel monitor " + SentinelName + " " + host + " " + primary.Port() + " 1\n" +
		"sentinel down-after-milliseconds " + SentinelName + " 1000\n" +
		"sentinel failover-timeout " + SentinelName + " 2000\n"
	for _, line := range settings {
		text += line + "\n"
	}
	config := filepath.Join(t.TempDir(), "sentinel.conf")
	if err := os.WriteFile(config, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	s := start(t, func(port string) []string {
		return []string{config, "--sentinel", "--bind", host, "--port", port, "--logfile", "log"}
	})
	s.awaitLog(t, "+slave")
	return s
}

// An Address stands for a DNS name or a virtual address: each new connection goes to the server that it then points at,
// and stays with that server.
type Address struct {
	Addr   string
	target atomic.Pointer[Server]
}

// NewAddress returns an Address that points at s, until the test ends.
func NewAddress(t testing.TB, s *Server) *Address {
	t.Helper()
	l, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	if err != nil {
		t.Fatal(err)
	}
	a := &Address{Addr: l.Addr().String()}
	a.MoveTo(s)
	t.Cleanup(func() { l.Close() })
	go func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			go a.relay(client)
		}
	}()
	return a
}

// MoveTo sends later connections to s.
func (a *Address) MoveTo(s *Server) { a.target.Store(s) }

// relay copies in both directions until either side closes.
func (a *Address) relay(client net.Conn) {
	defer client.Close()
	server, err := net.Dial("tcp", a.target.Load().Addr)
	if err != nil {
		return
	}
	var wg sync.WaitGroup
	wg.Go(func() {
		_, _ = io.Copy(server, client)
		server.Close()
	})
	_, _ = io.Copy(client, server)
	client.Close()
	wg.Wait()
}
