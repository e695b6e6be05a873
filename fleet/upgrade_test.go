package fleet_test

import (
	"os"
	"testing"
)

// releasedNode names a test binary of this package from the first release. `.ci/run upgrade` builds one.
// As a child process it is a node of that release.
const releasedNode = "READTHROUGH_RELEASED_NODE"

func releasedProgram(t *testing.T) string {
	program := os.Getenv(releasedNode)
	if program == "" {
		t.Skipf("%s is not set", releasedNode)
	}
	return program
}

func TestReleasedAndNewNodesShareLoadsAndWrites(t *testing.T) {
	program := releasedProgram(t)
	everywhere(t, func(w *world) {
		old, n := w.childOf(program), w.node()
		n.want("k", "k@0")
		w.wantLoads("k", 0)

		// The child's Store has every key at version 0, so any other version came through Redis.
		w.origin.bump("new")
		n.want("new", "new@1")
		w.record("new")
		old.want("get new", "new@1")

		w.origin.bump("k")
		old.want("delete k", "true")
		n.awaitGone("k")
		n.want("k", "k@1")

		for name, write := range writes {
			old.ask("get p/k")
			w.must(write(n))
			w.eventually(name+" reaches the old node", func() bool { return old.ask("holds p/k") == "false" })
			if name == "Set" {
				old.want("get p/k", "p/k@1")
			}
		}
		if s := n.LinkStats(); s.Gaps != 0 || s.Errors != 0 {
			w.Errorf("%+v", s)
		}
	})
}

func TestReleasedAndNewNodesWaitForEachOthersLeases(t *testing.T) {
	program := releasedProgram(t)
	w := newWorld(t)
	old, n := w.childOf(program), w.node()

	w.origin.bump("mine")
	g := w.origin.hold("mine")
	n.readLater("mine")
	<-g.reached
	before := w.infoNumber("total_commands_processed")
	answer := make(chan string)
	go func() { answer <- old.ask("get mine") }()
	w.eventually("the old node polls", func() bool { return w.infoNumber("total_commands_processed") > before+100 })
	g.open()
	if got := <-answer; got != "mine@1" {
		t.Errorf("the old node read %q", got)
	}

	old.want("get slow", "loading")
	read := n.readLater("slow")
	w.eventually("the new node waits", func() bool { return n.LinkStats().LeaseWaits == 1 })
	old.kill()
	if got := <-read; got != "slow@0" {
		t.Errorf("the new node read %q", got)
	}
}

func TestAReleasedNodesDirectoryIsTakenOver(t *testing.T) {
	program := releasedProgram(t)
	w := newWorld(t)
	old, other := w.childOf(program), w.node()
	other.want("k", "k@0")
	w.origin.bump("k")
	old.want("cut", "true")
	old.want("delete k", "false")
	old.kill()

	upgraded := w.nodeIn(old.dir)
	other.awaitGone("k")
	upgraded.wantGap(false)
}
