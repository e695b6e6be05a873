package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"time"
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
			proxy_http_version 1.1;
		}
	}
}
`

// A proxyServer is a running proxy.
type proxyServer struct {
	url string
	cmd *exec.Cmd
}

// A proxyStarter starts a proxy that keeps its files in dir, which may hold those of an earlier run.
type proxyStarter func(dir string) (*proxyServer, error)

// command returns the path of this tree's command.
func (b *proxyBench) command() string { return filepath.Join(b.dir, "readthrough") }

// buildCommand builds the command of the source tree at root.
func buildCommand(root, program string) error {
	build := exec.Command("go", "build", "-o", program, "./cmd/readthrough")
	build.Dir = root
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build the command (run this from bench/): %w\n%s", err, output)
	}
	return nil
}

// serveStarter starts a program's serve, with its metrics on and with some further flags.
func (b *proxyBench) serveStarter(program string, flags ...string) proxyStarter {
	return func(dir string) (*proxyServer, error) {
		address, err := unusedAddress()
		if err != nil {
			return nil, err
		}
		cacheDir := filepath.Join(dir, filepath.Base(program))
		args := []string{"serve", "--origin", b.origin, "--dir", cacheDir, "--listen", address, "--admin", "127.0.0.1:0"}
		return startProxy(address, exec.Command(program, append(args, flags...)...))
	}
}

// starters returns those of this tree's serve, with some further flags, and of nginx.
func (b *proxyBench) starters(flags ...string) [2]proxyStarter {
	nginx := func(dir string) (*proxyServer, error) {
		address, err := unusedAddress()
		if err != nil {
			return nil, err
		}
		user := ""
		if os.Getuid() == 0 {
			user = "user root;" // or its workers could not enter the directory
		}
		config := fmt.Appendf(nil, nginxConfig, user, runtime.NumCPU(), address, b.origin)
		if err := os.WriteFile(filepath.Join(dir, "nginx.conf"), config, 0o600); err != nil {
			return nil, err
		}
		return startProxy(address, exec.Command("nginx", "-p", dir, "-c", "nginx.conf"))
	}
	return [2]proxyStarter{b.serveStarter(b.command(), flags...), nginx}
}

func unusedAddress() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

// startProxy starts cmd, and waits until it serves a page at address.
func startProxy(address string, cmd *exec.Cmd) (*proxyServer, error) {
	var output bytes.Buffer
	cmd.Stderr = &output
	err := cmd.Start()
	if err != nil {
		return nil, err
	}
	p := &proxyServer{url: "http://" + address, cmd: cmd}
	for range 500 {
		if err = p.check(http.DefaultClient, resource{"/ready", pageBytes}); err == nil {
			return p, nil
		}
		time.Sleep(10 * time.Millisecond)
	}
	p.stop()
	return nil, fmt.Errorf("%s did not start: %w\n%s", cmd.Path, err, &output)
}

func (p *proxyServer) stop() {
	_ = p.cmd.Process.Signal(os.Interrupt) // it may have ended
	_ = p.cmd.Wait()
}

// ask sends a request with fields such as "Range: bytes=0-", and returns an error unless it gets the status.
func (p *proxyServer) ask(client *http.Client, method string, r resource, status int, fields ...string) (io.ReadCloser, error) {
	req, err := http.NewRequest(method, p.url+r.target(), nil)
	if err != nil {
		return nil, err
	}
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		req.Header.Add(name, value)
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != status {
		resp.Body.Close()
		return nil, fmt.Errorf("%s: status %d, want %d", req.URL, resp.StatusCode, status)
	}
	return resp.Body, nil
}

// check gets a resource, and compares every byte.
func (p *proxyServer) check(client *http.Client, r resource) error {
	body, err := p.ask(client, http.MethodGet, r, http.StatusOK)
	if err != nil {
		return err
	}
	defer body.Close()
	return r.compare(body, 0, r.size)
}

// checkRange gets 100 bytes of a resource, and compares them.
func (p *proxyServer) checkRange(r resource, offset int64) error {
	body, err := p.ask(http.DefaultClient, http.MethodGet, r, http.StatusPartialContent, fmt.Sprintf("Range: bytes=%d-%d", offset, offset+99))
	if err != nil {
		return err
	}
	defer body.Close()
	return r.compare(body, offset, 100)
}

var anonymousKiB = regexp.MustCompile(`RssAnon:\s+(\d+)`)

// memory returns the MiB of anonymous memory in the proxy's process and its children. It needs Linux.
func (p *proxyServer) memory() (float64, error) {
	pid := strconv.Itoa(p.cmd.Process.Pid)
	children, err := os.ReadFile(filepath.Join("/proc", pid, "task", pid, "children"))
	if err != nil {
		return 0, err
	}
	var total float64
	for _, pid := range append(strings.Fields(string(children)), pid) {
		status, err := os.ReadFile(filepath.Join("/proc", pid, "status"))
		match := anonymousKiB.FindSubmatch(status)
		if match == nil {
			return 0, fmt.Errorf("process %s shows no RssAnon: %w", pid, err)
		}
		kiB, _ := strconv.ParseFloat(string(match[1]), 64) // it is all digits
		total += kiB / 1024
	}
	return total, nil
}
