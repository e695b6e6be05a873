package main

import (
	"bytes"
	"compress/gzip"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/readthrough/readthrough/internal/redistest"
)

// TestServe runs the scripts in testdata/serve. They have these commands, all on loopback:
//
//	serve NAME ARGS...   start "readthrough serve" on free ports: sets $NAME, $NAME_ADMIN, and logs to NAME.log
//	origin               start a web server: sets $ORIGIN, and logs each request to origin.log
//	s3                   start an S3 service with a bucket "assets": sets $S3, and logs each request to s3.log
//	redis NAME ARGS...   start redis-server, on $REDIS_PORT
//	tls                  start an HTTPS server: sets $TLS_ORIGIN, and writes its cert.pem and key.pem
//	signal NAME SIGNAL   send TERM, KILL or HUP
//	exited NAME          wait for the process, which must succeed
//	until REGEXP CMD...  run a program until its output matches
//	random FILE BYTES    write a file that has no two parts alike, and is an hour old
//	zip FILE DIR         put a directory in a zip file, under its own name
//	unzip FILE DIR       unpack a zip file from testdata
func TestServe(t *testing.T) {
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip("these tests need curl")
	}
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata/serve",
		RequireExplicitExec: true,
		Condition: func(name string) (bool, error) {
			if name != "redis" {
				return false, fmt.Errorf("no condition is called %q", name)
			}
			_, err := exec.LookPath("redis-server")
			return err == nil || os.Getenv("CI") != "", nil // where its absence must fail
		},
		Setup: func(env *testscript.Env) error {
			env.Setenv("GORACE", os.Getenv("GORACE")+" atexit_sleep_ms=0")
			env.Setenv("CURL_HOME", env.WorkDir)
			env.Values[processes{}] = &running{env: env.Vars, byName: map[string]*exec.Cmd{}}
			env.Setenv("REDIS_PORT", redistest.FreePort())
			return os.WriteFile(env.WorkDir+"/.curlrc", []byte("silent\nshow-error\nmax-time = 30\n"), 0o600)
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"serve": scriptServe, "origin": scriptOrigin, "s3": scriptS3, "redis": scriptRedis, "tls": scriptTLS,
			"signal": scriptSignal, "exited": scriptExited, "until": scriptUntil,
			"random": scriptRandom, "zip": scriptZip, "unzip": scriptUnzip,
		},
	})
}

type processes struct{}

// running holds the processes that a script has started.
type running struct {
	env    []string
	byName map[string]*exec.Cmd
}

// startProcess starts a program, and waits for a line of its output that matches ready. It returns that line.
func startProcess(ts *testscript.TestScript, name, ready, program string, args ...string) string {
	r := ts.Value(processes{}).(*running)
	log, err := os.Create(ts.MkAbs(name + ".log"))
	ts.Check(err)
	defer log.Close()
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.Env = ts.MkAbs("."), log, log, r.env[:len(r.env):len(r.env)]
	for _, name := range []string{
		tokenVariable, "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION", "AWS_ENDPOINT_URL", "AWS_PROFILE",
		"AWS_SHARED_CREDENTIALS_FILE", redisURLVariable, redisPasswordVariable, "SSL_CERT_FILE",
	} {
		cmd.Env = append(cmd.Env, name+"="+ts.Getenv(name))
	}
	ts.Check(cmd.Start())
	r.byName[name] = cmd
	ts.Defer(func() {
		_ = cmd.Process.Kill() // it may have ended
		_ = cmd.Wait()
	})
	return poll(ts, ".*"+ready+".*\n", func() string { return ts.ReadFile(name + ".log") })
}

// poll returns the first match of pattern in what read returns, once there is one.
func poll(ts *testscript.TestScript, pattern string, read func() string) string {
	re := regexp.MustCompile("(?m)" + pattern)
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		text := read()
		if re.MatchString(text) {
			return re.FindString(text)
		}
		if time.Now().After(deadline) {
			ts.Fatalf("no match for %q in:\n%s", pattern, text)
		}
	}
}

func scriptServe(ts *testscript.TestScript, _ bool, args []string) {
	name := args[0]
	args = append([]string{"serve", "--listen=127.0.0.1:0", "--admin=127.0.0.1:0", "--hot=1MiB"}, args[1:]...)
	for _, field := range strings.Fields(startProcess(ts, name, "msg=serving", "readthrough", args...)) {
		if url, ok := strings.CutPrefix(field, "proxy="); ok {
			ts.Setenv(name, url)
		} else if url, ok := strings.CutPrefix(field, "admin="); ok {
			ts.Setenv(name+"_ADMIN", url)
		}
	}
}

func scriptRedis(ts *testscript.TestScript, _ bool, args []string) {
	startProcess(ts, args[0], "Ready to accept connections", "redis-server",
		append([]string{"--bind", "127.0.0.1", "--port", ts.Getenv("REDIS_PORT"), "--save", ""}, args[1:]...)...)
}

func scriptSignal(ts *testscript.TestScript, _ bool, args []string) {
	signal := map[string]os.Signal{"TERM": syscall.SIGTERM, "KILL": syscall.SIGKILL, "HUP": syscall.SIGHUP}[args[1]]
	ts.Check(ts.Value(processes{}).(*running).byName[args[0]].Process.Signal(signal))
}

func scriptExited(ts *testscript.TestScript, wantFailure bool, args []string) {
	if err := ts.Value(processes{}).(*running).byName[args[0]].Wait(); (err != nil) != wantFailure {
		ts.Fatalf("%s ended with %v:\n%s", args[0], err, ts.ReadFile(args[0]+".log"))
	}
}

func scriptUntil(ts *testscript.TestScript, _ bool, args []string) {
	poll(ts, args[0], func() string {
		_ = ts.Exec(args[1], args[2:]...) // a failure is one more try
		return ts.ReadFile("stdout")
	})
}

// startLogged starts a server that writes a line to a file for each request.
func startLogged(ts *testscript.TestScript, file string, handler http.Handler) string {
	log, err := os.Create(ts.MkAbs(file))
	ts.Check(err)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(log, r.Method, r.RequestURI, r.Header.Get("Authorization"))
		handler.ServeHTTP(w, r)
	}))
	ts.Defer(func() {
		server.CloseClientConnections()
		server.Close()
		log.Close()
	})
	return server.URL
}

// scriptOrigin serves each URL with its path and the count of its requests, gzipped for those who ask.
// /slow waits for a request for /release, and after /fail everything gets a dropped connection.
func scriptOrigin(ts *testscript.TestScript, _ bool, _ []string) {
	var mu sync.Mutex
	counts := map[string]int{}
	release := make(chan struct{})
	ts.Setenv("ORIGIN", startLogged(ts, "origin.log", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body) // or the server would not notice a hang-up
		mu.Lock()
		counts[r.RequestURI]++
		count, failing := counts[r.RequestURI], counts["/fail"] > 0 && r.RequestURI != "/fail"
		mu.Unlock()
		switch {
		case failing:
			panic(http.ErrAbortHandler)
		case r.URL.Path == "/release":
			close(release)
		case r.URL.Path == "/slow":
			select {
			case <-release:
			case <-r.Context().Done():
			}
		}
		w.Header().Set("Cache-Control", r.URL.Query().Get("cc"))
		w.Header().Set("Vary", "Accept-Encoding")
		body := io.Writer(w)
		if r.Header.Get("Accept-Encoding") == "gzip" {
			w.Header().Set("Content-Encoding", "gzip")
			zipper := gzip.NewWriter(w)
			defer zipper.Close()
			body = zipper
		}
		fmt.Fprintf(body, "%s #%d\n", r.URL.EscapedPath(), count)
	})))
}

func scriptS3(ts *testscript.TestScript, _ bool, _ []string) {
	backend := s3mem.New()
	ts.Check(backend.CreateBucket("assets"))
	for name, body := range map[string][]byte{"v2/a b.css": []byte("body{}\n"), "v2/large": bytes.Repeat([]byte("0123456789"), 200_000)} {
		meta := map[string]string{"Content-Type": "text/css", "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
		if name == "v2/a b.css" {
			meta["Cache-Control"] = "max-age=600"
		}
		_, err := backend.PutObject("assets", name, meta, bytes.NewReader(body), int64(len(body)), nil)
		ts.Check(err)
	}
	ts.Setenv("S3", startLogged(ts, "s3.log", gofakes3.New(backend).Server()))
}

func scriptTLS(ts *testscript.TestScript, _ bool, _ []string) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprintln(w, r.Proto) }))
	server.EnableHTTP2, server.Config.ErrorLog = true, slog.NewLogLogger(slog.DiscardHandler, 0)
	server.StartTLS()
	ts.Defer(server.Close)
	ts.Setenv("TLS_ORIGIN", server.URL)
	key, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs("key.pem"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	ts.Check(os.WriteFile(ts.MkAbs("cert.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
}
