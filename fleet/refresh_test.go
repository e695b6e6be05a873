package fleet_test

import (
	"context"
	"errors"
	"sync"
	"testing"

	"github.com/readthrough/readthrough"
)

func (n *node) wantRefreshed(key, want string) {
	n.w.Helper()
	got, err := n.Refresh(ctx, []byte(key))
	if err != nil || string(got.Value) != want {
		n.w.Errorf("Refresh(%q) = %q, %v; want %q", key, got.Value, err, want)
	}
}

func TestRefreshAsksTheStoreAndSharesItsAnswer(t *testing.T) {
	w := newWorld(t)
	a, holder, cold := w.node(), w.node(), w.node()
	a.want("k", "k@0")
	holder.want("k", "k@0")

	w.origin.bump("k")
	a.wantRefreshed("k", "k@1")
	a.want("k", "k@1")
	cold.want("k", "k@1")
	holder.want("k", "k@0")
	w.wantLoads("k", 2)

	// Afterwards the node takes the key from Redis again.
	w.origin.bump("k")
	w.must(holder.Set(ctx, []byte("k"), []byte("set")))
	a.awaitGone("k")
	a.want("k", "set")
}

func TestRefreshDoesNotSettleForAnotherNodesEarlierLoad(t *testing.T) {
	w := newWorld(t)
	a, b := w.node(), w.node()
	g := w.origin.hold("k")
	earlier := b.readLater("k")
	<-g.reached
	w.origin.bump("k")

	var refresh sync.WaitGroup
	refresh.Go(func() { a.wantRefreshed("k", "k@1") })
	w.eventually("the Refresh waits", func() bool { return a.LinkStats().LeaseWaits == 1 })
	g.open()
	refresh.Wait()
	<-earlier
}

func TestAFailedRefreshKeepsTheValueAndAnAbsenceRemovesItsRecord(t *testing.T) {
	w := newWorld(t)
	errDown := errors.New("the origin is down")
	w.store = readthrough.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
		value, err := w.origin.Get(ctx, key)
		switch string(value) {
		case "failing@1":
			return nil, errDown
		case "gone@1":
			return nil, readthrough.ErrNotFound
		}
		return value, err
	})
	n := w.node()
	for key, want := range map[string]error{"failing": errDown, "gone": readthrough.ErrNotFound} {
		n.want(key, key+"@0")
		w.record(key)
		w.origin.bump(key)
		if _, err := n.Refresh(ctx, []byte(key)); !errors.Is(err, want) {
			t.Errorf("Refresh(%q): %v", key, err)
		}
	}
	n.want("failing", "failing@0")
	n.want("gone", "error: "+readthrough.ErrNotFound.Error())
}

func TestRefreshNeedsAStore(t *testing.T) {
	w := newWorld(t)
	w.store = nil
	n := w.node()
	w.must(n.Set(ctx, []byte("k"), []byte("set")))
	if _, err := n.Refresh(ctx, []byte("k")); err == nil {
		t.Error("Refresh succeeded")
	}
	n.want("k", "set")
}
