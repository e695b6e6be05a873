// Package redistest runs real redis-server processes on loopback, for tests and benchmarks.
package redistest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/redis/rueidis"
)

const (
	program = "redis-server"
	host    = "127.0.0.1"
	limit   = 30 * time.Second // for anything that should take a moment
)

var readyLine = regexp.MustCompile(`(?i)ready to accept connections|\+monitor master`)

// A Server is one redis-server. It saves nothing unless it is told to.
type Server struct {
	Addr string

	dir    string
	args   []string
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start runs a server until the test ends, with args added to its command line.
// Without redis-server it skips the test, or fails it if $CI is set.
func Start(t testing.TB, args ...string) *Server {
	t.Helper()
	return start(t, serverArgs(args...))
}

func start(t testing.TB, args func(port string) []string) *Server {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		if os.Getenv("CI") != "" {
			t.Fatalf("CI is set, and %v", err)
		}
		t.Skipf("this test needs a real Redis: %v", err)
	}
	s, err := launch(t.TempDir(), args)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Kill)
	return s
}

// Launch runs a server in dir until Kill is called.
func Launch(dir string, args ...string) (*Server, error) {
	return launch(dir, serverArgs(args...))
}

// serverArgs returns the command line of a server on a port, with more added.
func serverArgs(more ...string) func(port string) []string {
	return func(port string) []string {
		return append([]string{"--bind", host, "--port", port, "--save", "", "--logfile", "log"}, more...)
	}
}

// launch calls args for each attempt: another process may take a port between its choice and its use.
func launch(dir string, args func(port string) []string) (s *Server, err error) {
	for range 5 {
		port := FreePort()
		s = &Server{Addr: net.JoinHostPort(host, port), dir: dir}
		s.args = append(args(port), "--dir", dir)
		if err = s.run(); err == nil {
			return s, nil
		}
	}
	return nil, err
}

// FreePort returns a loopback port that nothing listens on at the moment.
func FreePort() string {
	l, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	if err != nil {
		panic(fmt.Errorf("redistest: no port on loopback: %w", err))
	}
	defer l.Close()
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
}

// run starts the process, and waits for its own word that it listens.
func (s *Server) run() error {
	log := filepath.Join(s.dir, "log")
	if err := os.WriteFile(log, nil, 0o600); err != nil {
		return err
	}
	var output bytes.Buffer
	cmd, exited := exec.Command(program, s.args...), make(chan struct{})
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = &output, &output, dieWithParent()
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // to Linux the parent is this thread
		started <- cmd.Start()
		_ = cmd.Wait() // it ends by being killed
		close(exited)
	}()
	if err := <-started; err != nil {
		return err
	}
	s.cmd, s.exited = cmd, exited
	for timeout := time.After(limit); ; {
		text, _ := os.ReadFile(log)
		if readyLine.Match(text) {
			return nil
		}
		select {
		case <-time.After(5 * time.Millisecond):
			continue
		case <-exited:
			text, _ = os.ReadFile(log)
		case <-timeout:
			s.Kill()
		}
		return fmt.Errorf("redistest: %s did not start:\n%s%s", program, &output, text)
	}
}

// Port returns the port of Addr.
func (s *Server) Port() string {
	_, port, _ := net.SplitHostPort(s.Addr)
	return port
}

// awaitLog waits until the server has logged want.
func (s *Server) awaitLog(t testing.TB, want string) {
	t.Helper()
	await(t, func() error {
		text, _ := os.ReadFile(filepath.Join(s.dir, "log"))
		if !bytes.Contains(text, []byte(want)) {
			return fmt.Errorf("redistest: the log never said %s:\n%s", want, text)
		}
		return nil
	})
}

// Kill ends the server as kill -9 does.
func (s *Server) Kill() {
	_ = s.cmd.Process.Kill() // it may be dead already
	<-s.exited
}

// Restart kills the server if it runs, and starts it on the same port with what it last saved.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	s.Kill()
	await(t, s.run)
}

// Connect returns a new client for the server, or for its cluster.
func (s *Server) Connect() (rueidis.Client, error) { return Connect(s.Addr) }

// Connect returns a new client for the server at addr, or for its cluster.
func Connect(addr string) (rueidis.Client, error) { return rueidis.NewClient(Option(addr)) }

// Option returns the settings of a client for addr. It has smaller buffers than rueidis's own,
// which take a MiB for each of a test's many connections.
func Option(addr string) rueidis.ClientOption {
	return rueidis.ClientOption{
		InitAddress: []string{addr}, DisableCache: true,
		ReadBufferEachConn: 16 << 10, WriteBufferEachConn: 16 << 10, RingScaleEachConn: 8,
	}
}

// Client returns a new client, which is closed when the test ends.
func (s *Server) Client(t testing.TB) rueidis.Client {
	t.Helper()
	client, err := s.Connect()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return client
}

// Do runs one command on this very server, and fails the test on an error. A nil reply is no error.
func (s *Server) Do(t testing.TB, command ...string) rueidis.RedisResult {
	t.Helper()
	direct := Option(s.Addr)
	direct.ForceSingleClient = true
	client, err := rueidis.NewClient(direct)
	if client != nil {
		defer client.Close()
	}
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	res := client.Do(ctx, client.B().Arbitrary(command[0]).Args(command[1:]...).Build())
	if err := res.Error(); err != nil && !errors.Is(err, rueidis.Nil) {
		t.Fatalf("%q: %v", command, err)
	}
	return res
}

func await(t testing.TB, try func() error) {
	t.Helper()
	for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		err := try()
		if err == nil {
			return
		}
		if time.Since(start) > limit {
			t.Fatal(err)
		}
	}
}
