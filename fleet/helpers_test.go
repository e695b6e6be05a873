package fleet_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/internal/redistest"
	"github.com/readthrough/readthrough/internal/testhook"
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(childDir); dir != "" {
		runChild(dir, os.Getenv(childRedis))
		return
	}
	// These tests mostly wait. A -parallel on the command line still wins.
	if err := flag.Set("test.parallel", "12"); err != nil {
		panic(err)
	}
	m.Run()
}

var (
	ctx    = context.Background()
	errCut = errors.New("the network is cut")
)

const (
	logKey = "rt1:test:log"

	// never is a Timeout or a Lease that no test outlasts, so that a busy machine is not taken for a fault.
	never = time.Minute
	// tooLong ends a test's wait for what should take a moment.
	tooLong = 20 * time.Second
	// brief is the Timeout of tests that have to wait for one.
	brief = 300 * time.Millisecond
)

func recordKey(key string) string {
	sum := sha256.Sum256([]byte(key))
	return fmt.Sprintf("rt1:test:{%x}:value", sum[:16])
}

func leaseKey(key string) string { return strings.TrimSuffix(recordKey(key), "value") + "lease" }

// A world is a Redis, an origin, and the settings for the next node.
type world struct {
	*testing.T
	redis  *redistest.Server
	admin  rueidis.Client
	origin *origin
	store  readthrough.Store
	opts   readthrough.Options
	cfg    fleet.Config
	hooks  testhook.Hooks
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	return worldOn(t, redistest.Start(t))
}

func worldOn(t *testing.T, redis *redistest.Server) *world {
	o := &origin{versions: map[string]int{}, loads: map[string]int{}, gates: map[string]*gate{}}
	return &world{
		T: t, redis: redis, admin: redis.Client(t), origin: o, store: o,
		opts: smallOptions(), cfg: fleet.Config{Namespace: "test", Timeout: never, Lease: never},
		hooks: patientDisk(),
	}
}

func smallOptions() readthrough.Options {
	return readthrough.Options{HotBytes: 1 << 20, WarmBytes: 16 << 20, Logger: slog.New(slog.DiscardHandler)}
}

// patientDisk keeps a busy machine from being taken for a disk that has stalled.
func patientDisk() testhook.Hooks {
	var hooks testhook.Hooks
	hooks.Warm.StallTime = never
	return hooks
}

// everywhere runs test on a single server and on a cluster.
func everywhere(t *testing.T, test func(w *world)) {
	t.Parallel()
	t.Run("single", func(t *testing.T) { test(newWorld(t)) })
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		test(worldOn(t, redistest.StartCluster(t)[0]))
	})
}

// do runs a command whose first argument is a key.
func (w *world) do(name, key string, args ...string) rueidis.RedisResult {
	w.Helper()
	res := w.admin.Do(ctx, w.admin.B().Arbitrary(name).Keys(key).Args(args...).Build())
	if err := res.Error(); err != nil && !rueidis.IsRedisNil(err) {
		w.Fatalf("%s %s: %v", name, key, err)
	}
	return res
}

// record waits until Redis has a record for key, and returns it.
func (w *world) record(key string) (s string) {
	w.Helper()
	w.eventually("Redis has "+key, func() bool {
		s, _ = w.do("GET", recordKey(key)).ToString()
		return s != ""
	})
	return s
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) eventually(what string, ok func() bool) {
	w.Helper()
	for start := time.Now(); !ok(); time.Sleep(2 * time.Millisecond) {
		if time.Since(start) > tooLong {
			w.Fatalf("timed out waiting until %s", what)
		}
	}
}

func (w *world) wantLoads(key string, want int) {
	w.Helper()
	if got := w.origin.loadsOf(key); got != want {
		w.Fatalf("the origin loaded %q %d times, want %d", key, got, want)
	}
}

// An origin has every key, at version 0 until it is bumped. A value is "key@version".
type origin struct {
	mu       sync.Mutex
	versions map[string]int
	loads    map[string]int
	gates    map[string]*gate
}

func (o *origin) Get(ctx context.Context, key []byte) ([]byte, error) {
	o.mu.Lock()
	value, g := fmt.Appendf(nil, "%s@%d", key, o.versions[string(key)]), o.gates[string(key)]
	delete(o.gates, string(key))
	o.loads[string(key)]++
	o.mu.Unlock()
	return value, g.pass(ctx)
}

func (o *origin) bump(key string) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.versions[key]++
	return o.versions[key]
}

func (o *origin) loadsOf(key string) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.loads[key]
}

// hold makes the next load of key stop after it has read the version.
func (o *origin) hold(key string) *gate {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.gates[key] = newGate()
	return o.gates[key]
}

// A gate holds goroutines until it is opened. A nil gate is open.
type gate struct {
	reached, opened chan struct{}
	reach, open     func()
}

func newGate() *gate {
	g := &gate{reached: make(chan struct{}), opened: make(chan struct{})}
	g.reach, g.open = sync.OnceFunc(func() { close(g.reached) }), sync.OnceFunc(func() { close(g.opened) })
	return g
}

func (g *gate) pass(ctx context.Context) error {
	if g == nil {
		return nil
	}
	g.reach()
	select {
	case <-g.opened:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// A wire is one node's real client, with the faults of a network added.
type wire struct {
	rueidis.Client
	cut        atomic.Bool          // nothing gets through
	scriptsCut atomic.Bool          // only reads of the log get through
	loseReply  atomic.Bool          // the next command on a record or a lease is run, and its reply is lost
	renewals   atomic.Int64         // of leases
	events     atomic.Pointer[gate] // holds back what the log has delivered
	records    atomic.Pointer[gate] // holds back records on their way to Redis
	publish    atomic.Pointer[gate] // holds back the next append to the log, and no later one
	lookups    atomic.Int64         // commands on records and leases
}

func (w *wire) Do(ctx context.Context, cmd rueidis.Completed) rueidis.RedisResult {
	words := cmd.Commands()
	reading, shared := words[0] == "XREAD", strings.HasSuffix(words[3], ":value")
	if shared {
		w.lookups.Add(1)
	}
	if renewing := shared && len(words) == 7; renewing {
		w.renewals.Add(1)
	}
	if storing := shared && len(words) == 12; storing {
		if err := w.records.Load().pass(ctx); err != nil {
			return rueidis.NewErrorResult(err)
		}
	}
	if appending := words[3] == logKey && len(words) > 8; appending {
		if err := w.publish.Swap(nil).pass(ctx); err != nil {
			return rueidis.NewErrorResult(err)
		}
	}
	if w.cut.Load() || (w.scriptsCut.Load() && !reading) {
		return rueidis.NewErrorResult(errCut)
	}
	res := w.Client.Do(ctx, cmd)
	if shared && res.Error() == nil && w.loseReply.CompareAndSwap(true, false) {
		return rueidis.NewErrorResult(errCut)
	}
	if reading {
		if err := w.events.Load().pass(ctx); err != nil {
			return rueidis.NewErrorResult(err)
		}
	}
	if w.cut.Load() {
		return rueidis.NewErrorResult(errCut)
	}
	return res
}

func holdAt(p *atomic.Pointer[gate]) *gate {
	g := newGate()
	p.Store(g)
	return g
}

type node struct {
	*fleet.Cache
	w       *world
	dir     string
	wire    *wire // nil if the node has connect
	connect func() (rueidis.Client, error)
	log     *logBuffer
}

// A logBuffer collects what a node logs.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logBuffer) wantOnce(t testing.TB, text string) {
	t.Helper()
	if n := strings.Count(l.String(), text); n != 1 {
		t.Errorf("%q is in the log %d times:\n%s", text, n, l)
	}
}

// connectingNode opens a node that makes its own clients, and waits until it has joined.
func (w *world) connectingNode(connect func() (rueidis.Client, error)) *node {
	w.Helper()
	n := w.openConnecting(connect)
	n.awaitLink(true)
	return n
}

func (w *world) openConnecting(connect func() (rueidis.Client, error)) *node {
	w.Helper()
	n := &node{w: w, dir: w.TempDir(), connect: connect}
	n.open()
	return n
}

// node opens a node with an empty directory.
func (w *world) node() *node {
	w.Helper()
	return w.nodeIn(w.TempDir())
}

func (w *world) nodeIn(dir string) *node {
	w.Helper()
	n := &node{w: w, dir: dir, wire: &wire{Client: w.redis.Client(w)}}
	n.open()
	n.awaitLink(true)
	return n
}

// open opens n's directory with the world's present settings.
func (n *node) open() {
	n.w.Helper()
	cfg := n.w.cfg
	cfg.Client, cfg.Connect = nil, n.connect
	if n.connect == nil {
		cfg.Client = n.wire
	}
	if cfg.Timeout < never { // a call that times out can strand a lease
		cfg.Lease = min(cfg.Lease, time.Second)
	}
	n.log = new(logBuffer)
	opts := n.w.opts
	opts.Logger = slog.New(slog.NewTextHandler(n.log, nil))
	c, err := fleet.OpenWithHooks(n.dir, n.w.store, &opts, cfg, n.w.hooks)
	n.w.must(err)
	n.Cache = c
	n.w.Cleanup(func() {
		if err := c.Close(); err != nil {
			n.w.Error(err)
		}
	})
}

func (n *node) awaitLink(up bool) {
	n.w.Helper()
	n.w.eventually(fmt.Sprint("Connected is ", up), func() bool { return n.LinkStats().Connected == up })
}

// cut takes n off the network, and mend brings it back, with nothing left to replay or publish.
func (n *node) cut() {
	n.w.Helper()
	before := n.LinkStats().Disconnects
	n.wire.cut.Store(true)
	n.w.eventually("the link is down", func() bool {
		n.w.wakeFollowers()
		return n.LinkStats().Disconnects > before
	})
}

func (n *node) mend() {
	n.w.Helper()
	n.wire.cut.Store(false)
	n.awaitLink(true)
	n.w.eventually("all is published", func() bool { return n.LinkStats().Unpublished == 0 })
}

// wakeFollowers ends every node's wait for the log, as Timeout would.
func (w *world) wakeFollowers() {
	for _, server := range w.admin.Nodes() {
		list, _ := server.Do(ctx, server.B().ClientList().Build()).ToString()
		for line := range strings.Lines(list) {
			var id int64
			if _, err := fmt.Sscanf(strings.TrimPrefix(line, "txt:"), "id=%d", &id); err == nil && strings.Contains(line, "cmd=xread") {
				server.Do(ctx, server.B().ClientUnblock().ClientId(id).Build())
			}
		}
	}
}

func (n *node) read(key string) string {
	ctx, cancel := context.WithTimeout(ctx, tooLong)
	defer cancel()
	value, err := n.Get(ctx, []byte(key))
	if err != nil {
		return "error: " + err.Error()
	}
	return string(value)
}

func (n *node) readLater(key string) <-chan string {
	done := make(chan string, 1)
	go func() { done <- n.read(key) }()
	return done
}

func (n *node) want(key, want string) {
	n.w.Helper()
	if got := n.read(key); got != want {
		n.w.Fatalf("read %q: got %q, want %q", key, got, want)
	}
}

func (n *node) wantHeld(key string, want bool) {
	n.w.Helper()
	if got := n.Contains([]byte(key)); got != want {
		n.w.Fatalf("Contains(%q) = %v, want %v; %+v", key, got, want, n.LinkStats())
	}
}

func (n *node) awaitGone(key string) {
	n.w.Helper()
	n.w.eventually(key+" is dropped", func() bool { return !n.Contains([]byte(key)) })
}

// catchUp returns when n has applied every write that has succeeded so far: its own comes after them in the log.
func (n *node) catchUp() {
	n.w.Helper()
	n.w.eventually("a write succeeds", func() bool { return n.Delete(ctx, []byte("barrier")) == nil })
}

// writes are the ways to invalidate "p/k" once the origin has it at version 1.
var writes = map[string]func(*node) error{
	"Set":          func(n *node) error { return n.Set(ctx, []byte("p/k"), []byte("p/k@1")) },
	"Delete":       func(n *node) error { return n.Delete(ctx, []byte("other"), []byte("p/k")) },
	"DeletePrefix": func(n *node) error { return n.DeletePrefix(ctx, []byte("p/")) },
	"Empty":        func(n *node) error { return n.Empty(ctx) },
}

// loaderFunc makes a function a Loader.
type loaderFunc func(context.Context, readthrough.Request) (readthrough.Response, error)

func (f loaderFunc) Load(ctx context.Context, req readthrough.Request) (readthrough.Response, error) {
	return f(ctx, req)
}

func (loaderFunc) Get(context.Context, []byte) ([]byte, error) {
	return nil, errors.New("Get was called on a Loader")
}

func manyKeys(n int) [][]byte {
	keys := make([][]byte, n)
	for i := range keys {
		keys[i] = fmt.Appendf(nil, "many/%d", i)
	}
	return keys
}
