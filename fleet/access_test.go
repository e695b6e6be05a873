package fleet_test

import (
	"crypto/fips140"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough/internal/redistest"
)

// documentedRights returns the rules of the ACL SETUSER in the manual, for the namespace of the tests.
func documentedRights(t *testing.T) []string {
	manual, err := os.ReadFile("../docs/fleet.md")
	if err != nil {
		t.Fatal(err)
	}
	match := regexp.MustCompile(`ACL SETUSER readthrough on >PASSWORD (.*)`).FindSubmatch(manual)
	if match == nil {
		t.Fatal("the manual has no ACL")
	}
	return strings.Fields(strings.ReplaceAll(string(match[1]), "NAMESPACE", "test"))
}

// addUser gives servers a user who has only the given rights, and returns the settings of that user's client.
func addUser(w *world, rights []string, servers ...*redistest.Server) rueidis.ClientOption {
	for _, s := range servers {
		s.Do(w, append([]string{"ACL", "SETUSER", "readthrough", "on", ">secret"}, rights...)...)
	}
	option := redistest.Option(servers[0].Addr)
	option.Username, option.Password = "readthrough", "secret"
	return option
}

// userWith returns a Connect for a new user of servers, who has only the given rights.
func userWith(w *world, rights []string, servers ...*redistest.Server) func() (rueidis.Client, error) {
	option := addUser(w, rights, servers...)
	return func() (rueidis.Client, error) { return rueidis.NewClient(option) }
}

// hasRun reports whether any server has run a command.
func hasRun(w *world, command string) bool {
	ran := regexp.MustCompile(`cmdstat_` + command + `:calls=[1-9]`)
	for _, server := range w.admin.Nodes() {
		info, _ := server.Do(ctx, server.B().Info().Section("commandstats").Build()).ToString()
		if ran.MatchString(info) {
			return true
		}
	}
	return false
}

// useEveryCommand has n load a key while it renews the lease, and write. It reports whether all of that has worked.
func useEveryCommand(w *world, n *node) bool {
	failed := func() bool { return n.LinkStats().LastError != "" }
	g := w.origin.hold("k")
	read := n.readLater("k")
	<-g.reached
	renewed, lastLeft := false, int64(-1)
	w.eventually("the lease is renewed", func() bool {
		left, _ := w.do("PTTL", leaseKey("k")).AsInt64()
		renewed = lastLeft >= 0 && left > lastLeft
		lastLeft = left
		return renewed || failed()
	})
	g.open()
	<-read
	w.eventually("the record is stored", func() bool { return w.do("GET", recordKey("k")).Error() == nil || failed() })
	err := errors.Join(n.Set(ctx, []byte("k"), []byte("v")), n.DeletePrefix(ctx, []byte("p/")))

	// When the log is silent, the node checks that it still has the node's position.
	w.eventually("the node has checked the log", func() bool {
		w.wakeFollowers()
		return hasRun(w, "xrange") || failed()
	})
	return err == nil && !failed()
}

func TestTheDocumentedRightsAreEnough(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(testing.TB) []*redistest.Server{
		"single":  func(t testing.TB) []*redistest.Server { return []*redistest.Server{redistest.Start(t)} },
		"cluster": redistest.StartCluster,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			servers := start(t)
			w := worldOn(t, servers[0])
			w.cfg.Lease = time.Second
			n := w.connectingNode(userWith(w, documentedRights(t), servers...))
			if !useEveryCommand(w, n) || n.log.String() != "" {
				t.Errorf("%+v\n%s", n.LinkStats(), n.log)
			}
		})
	}
}

func TestAMissingRightIsLoggedWithItsCommand(t *testing.T) {
	t.Parallel()
	// The client needs these only for a cluster, for Sentinel, for another database, or to keep a connection alive.
	ofTheClient := regexp.MustCompile(`^\+(cluster\|.*|asking|role|select|ping)$`)
	rights := documentedRights(t)
	for i, right := range rights {
		if ofTheClient.MatchString(right) {
			continue
		}
		t.Run(right, func(t *testing.T) {
			w := newWorld(t)
			w.cfg.Lease = time.Second
			others := append(rights[:i:i], rights[i+1:]...)
			n := w.openConnecting(userWith(w, others, w.redis))
			if useEveryCommand(w, n) {
				t.Fatal("the right is not needed")
			}
			want := strings.ToUpper(right[1:]) + ":"
			if right == "+eval" || right == "+evalsha" || right == "+xread" {
				want = "'" + right[1:] + "' command"
			} else if right[0] == '~' {
				want = "on the keys rt1:test:*"
			}
			w.eventually("the log has "+want, func() bool { return strings.Contains(n.log.String(), want) })
			n.log.wantOnce(t, want)
		})
	}
}

func TestItWorksWhereFIPS140IsEnforced(t *testing.T) {
	if !fips140.Enabled() {
		t.Parallel()
		cmd := exec.Command(os.Args[0], "-test.v", "-test.run", "^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "GODEBUG=fips140=only")
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		if strings.Contains(string(out), "--- SKIP") {
			t.Skipf("%s", out)
		}
		return
	}
	w := newWorld(t)
	a, b := w.node(), w.node()
	a.want("k", "k@0")
	b.want("k", "k@0")
	w.wantLoads("k", 1)
	w.must(a.Delete(ctx, []byte("k")))
	b.awaitGone("k")
}
