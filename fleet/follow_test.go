package fleet_test

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/internal/redistest"
)

// absences are the ways for a node to miss events. Each takes it away, and returns what brings it back.
var absences = map[string]func(n *node) func(){
	"closed": func(n *node) func() {
		n.w.must(n.Close())
		return n.open
	},
	"cut": func(n *node) func() {
		n.cut()
		return n.mend
	},
}

// eachAbsence runs test with a node that holds "k" and "kept" and is away, while the origin has a newer "k".
func eachAbsence(t *testing.T, test func(w *world, away, writer *node, comeBack func())) {
	t.Parallel()
	for name, leave := range absences {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.cfg.StreamLength, w.cfg.Lease = 1000, time.Second // a connection that died with Redis can strand a lease
			away, writer := w.node(), w.node()
			away.want("k", "k@0")
			away.want("kept", "kept@0")
			w.record("k")
			w.record("kept")
			comeBack := leave(away)
			w.origin.bump("k")
			test(w, away, writer, comeBack)
		})
	}
}

func (n *node) wantGap(want bool) {
	n.w.Helper()
	if n.wantHeld("kept", !want); (n.LinkStats().Gaps > 0) != want {
		n.w.Fatalf("%+v", n.LinkStats())
	}
	n.want("k", "k@1")
}

func TestANodeThatWasAwayReplaysAndStaysWarm(t *testing.T) {
	eachAbsence(t, func(w *world, away, writer *node, comeBack func()) {
		w.must(writer.Delete(ctx, append(manyKeys(999), []byte("k"))...)) // all that the log can hold
		comeBack()
		away.wantGap(false)
	})
}

func TestATrimmedLogIsAGapForThoseWhoMissedIt(t *testing.T) {
	eachAbsence(t, func(w *world, away, writer *node, comeBack func()) {
		writer.want("kept", "kept@0")
		w.must(writer.Delete(ctx, append([][]byte{[]byte("k")}, manyKeys(1000)...)...))
		if n, _ := w.do("XLEN", logKey).AsInt64(); n != 1000 {
			w.Errorf("the log has %d events", n)
		}
		comeBack()
		away.wantGap(true) // and the old record, whose event nobody can read any more, is void
		writer.catchUp()
		writer.wantGap(false)
	})
}

func TestALostLogIsAGap(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(w *world){
		"flushed":     func(w *world) { w.redis.Do(w, "FLUSHALL") },
		"restarted":   func(w *world) { w.redis.Restart(w) },
		"evicted":     func(w *world) { w.do("DEL", logKey) }, // the old records stay
		"cut to none": func(w *world) { w.do("XTRIM", logKey, "MAXLEN", "0") },
		"written to":  func(w *world) { w.do("XADD", logKey, "*", "some", "thing") },
	} {
		t.Run(name, func(t *testing.T) {
			eachAbsence(t, func(w *world, away, writer *node, comeBack func()) {
				writer.want("kept", "kept@0")
				w.must(writer.Delete(ctx, []byte("k")))
				lose(w)
				comeBack()
				away.wantGap(true)
				writer.awaitGone("kept")
			})
		})
	}
}

func TestAFlushIsNoticedWithoutAnyTraffic(t *testing.T) {
	everywhere(t, func(w *world) {
		w.cfg.Timeout = brief
		n := w.node()
		n.want("k", "k@0")
		for _, server := range w.admin.Nodes() {
			w.must(server.Do(ctx, server.B().Flushall().Build()).Error())
		}
		n.awaitGone("k")
	})
}

// A node that follows the log through a failover may next get an event with the very ID that it expects.
func TestAnEventFromAnotherBranchIsAGap(t *testing.T) {
	w := newWorld(t)
	n := w.node()
	n.want("kept", "kept@0")
	entries, _ := w.do("XRANGE", logKey, "-", "+").AsXRange()
	next := strings.TrimSuffix(entries[0].ID, "1") + "2"
	w.do("XADD", logKey, next, "tag", "00000000000000b2", "prev", "00000000000000b1", "op", "delete", "key", "other")
	n.awaitGone("kept")
}

func TestAHoleInTheLogIsAGap(t *testing.T) {
	eachAbsence(t, func(w *world, away, writer *node, comeBack func()) {
		w.must(writer.Delete(ctx, []byte("k"), []byte("next")))
		entries, _ := w.do("XRANGE", logKey, "-", "+").AsXRange()
		w.do("XDEL", logKey, entries[1].ID)
		comeBack()
		away.wantGap(true)
	})
}

func TestARestartOfRedisThatLosesNothingIsNoGap(t *testing.T) {
	eachAbsence(t, func(w *world, away, writer *node, comeBack func()) {
		w.must(writer.Delete(ctx, []byte("k")))
		w.redis.Do(w, "SAVE")
		w.redis.Restart(w)
		w.eventually("the client has reconnected", func() bool {
			return away.wire.Client.Do(ctx, away.wire.B().Ping().Build()).Error() == nil
		})
		comeBack()
		away.wantGap(false)
	})
}

// The node that was away never saw the lost event, and finds the log whole. Only the witness can tell it.
func TestLostWritesAreNoticedThoughTheLogGoesOn(t *testing.T) {
	for name, appended := range map[string]int{"behind": 0, "level": 1, "beyond": 5} {
		t.Run(name, func(t *testing.T) {
			eachAbsence(t, func(w *world, away, witness *node, comeBack func()) {
				w.redis.Do(w, "SAVE")
				w.must(witness.Delete(ctx, []byte("k")))
				witness.want("kept", "kept@0")
				witness.cut()
				w.redis.Restart(w)
				w.must(w.node().Delete(ctx, manyKeys(appended)...))
				comeBack()
				away.awaitLink(true)
				away.want("k", "k@0")

				witness.mend()
				witness.wantGap(true)
				away.catchUp()
				away.wantGap(true)
			})
		})
	}
}

// In a cluster the log can lose writes while the records' servers lose none.
func TestARecordFromALostBranchIsVoid(t *testing.T) {
	t.Parallel()
	for name, appended := range map[string]int{"ahead of the log": 0, "within it": 10} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.cfg.Timeout = brief
			witness := w.node()
			w.redis.Do(t, "SAVE")
			for range 5 {
				witness.catchUp()
			}
			w.eventually("the record is shared", func() bool {
				witness.catchUp()
				_ = witness.Delete(ctx, []byte("k"))
				witness.want("k", "k@0")
				return witness.LinkStats().Connected
			})
			record := w.record("k")
			w.must(witness.Close())
			w.redis.Restart(t)
			w.redis.Do(t, "SET", recordKey("k"), record)

			n := w.node()
			w.origin.bump("k")
			w.eventually("the write is published", func() bool {
				return n.Delete(ctx, append([][]byte{[]byte("k")}, manyKeys(appended)...)...) == nil
			})
			n.want("k", "k@1")
			w.eventually("the record is replaced", func() bool {
				w.node().want("k", "k@1")
				now, _ := w.redis.Do(t, "GET", recordKey("k")).ToString()
				return strings.HasSuffix(now, "k@1")
			})
		})
	}
}

func TestAClusterFailoverIsAGapOnlyIfItLosesWrites(t *testing.T) {
	t.Parallel()
	for _, loses := range []bool{false, true} {
		t.Run(fmt.Sprint("loses=", loses), func(t *testing.T) {
			t.Parallel()
			servers := redistest.StartCluster(t)
			w := worldOn(t, servers[0])
			w.cfg.Lease = time.Second
			master := servers[shardOf(w, logKey)]
			replica := redistest.StartReplica(t, master, servers)
			writer, away := w.node(), w.node()
			away.want("k", "k@0")
			away.want("kept", "kept@0")
			away.cut()

			w.origin.bump("k")
			if loses {
				replica.Freeze(t)
				master.Do(t, "CLIENT", "KILL", "TYPE", "replica")
			}
			w.must(writer.Delete(ctx, []byte("k")))
			if !loses {
				redistest.AwaitInStep(t, master, replica)
			}
			master.Kill()
			replica.Thaw(t)
			replica.Do(t, "CLUSTER", "FAILOVER", "TAKEOVER")

			writer.catchUp()
			away.mend()
			away.catchUp()
			away.wantGap(loses)
		})
	}
}

// shardOf returns the index of key's server in a cluster from StartCluster.
func shardOf(w *world, key string) int {
	slot, _ := w.redis.Do(w, "CLUSTER", "KEYSLOT", key).AsInt64()
	return int((3*slot + 2) / 16384)
}

func TestLagIsReportedWhileANodeCatchesUp(t *testing.T) {
	w := newWorld(t)
	n, writer := w.node(), w.node()
	n.cut()
	w.must(writer.Delete(ctx, manyKeys(600)...))
	events := holdAt(&n.wire.events)
	n.wire.cut.Store(false)
	<-events.reached
	if s := n.LinkStats(); s.Lag != 600 || s.Connected || s.SinceContact <= 0 || s.Disconnects != 1 || s.Errors == 0 || s.LastError != errCut.Error() {
		t.Errorf("while behind: %+v", s)
	}
	events.open()
	if n.awaitLink(true); n.LinkStats().Lag != 0 {
		t.Errorf("afterwards: %+v", n.LinkStats())
	}
}

func TestEntriesWithoutAPositionAreDropped(t *testing.T) {
	w := newWorld(t)
	n := w.node()
	path := filepath.Join(n.dir, "readthrough.fleet")
	for _, spoil := range []func() error{
		func() error { return os.Remove(path) },
		func() error { return os.Truncate(path, 0) },
		func() error { return os.Truncate(path, 30) },
		func() error { return os.Truncate(path, 3<<20) },
	} {
		n.want("k", "k@0")
		w.must(n.Close())
		w.must(spoil())
		n.wire.cut.Store(true)
		n.open()
		n.wantHeld("k", false)
	}
}

func TestANewerPositionFileIsRefusedAndLeftAlone(t *testing.T) {
	w := newWorld(t)
	n := w.node()
	n.want("k", "k@0")
	w.must(n.Close())
	path, newer := filepath.Join(n.dir, "readthrough.fleet"), []byte("rtfleet\x02 of any layout")
	newer = binary.BigEndian.AppendUint64(newer, xxhash.Sum64(newer))
	w.must(os.WriteFile(path, newer, 0o600))

	w.cfg.Client = w.admin
	_, err := fleet.Open(n.dir, w.store, &w.opts, w.cfg)
	if after, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), "version 2") || string(after) != string(newer) {
		t.Fatalf("got %v, and the file is %q", err, after)
	}
	local, err := readthrough.Open(n.dir, nil, &w.opts)
	w.must(err)
	defer local.Close()
	if !local.Contains([]byte("k")) {
		t.Error("the entries are gone")
	}
}
