package fleet_test

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/internal/redistest"
)

// A pair is a primary and its replica behind one address, as a managed service has them.
type pair struct {
	*world
	replica *redistest.Server
	address *redistest.Address
}

func newPair(t *testing.T, primaryArgs ...string) *pair {
	t.Parallel()
	primary := redistest.Start(t, primaryArgs...)
	p := &pair{world: worldOn(t, primary), replica: redistest.StartFollower(t, primary), address: redistest.NewAddress(t, primary)}
	p.cfg.Timeout = brief
	return p
}

func (p *pair) connect() (rueidis.Client, error) { return redistest.Connect(p.address.Addr) }

// failOver promotes the replica and moves the address. The old primary keeps its connections, and follows the server on port.
func (p *pair) failOver(port string) {
	redistest.AwaitInStep(p, p.redis, p.replica)
	p.replica.Do(p, "REPLICAOF", "NO", "ONE")
	p.redis.Do(p, "REPLICAOF", "127.0.0.1", port)
	p.address.MoveTo(p.replica)
}

// unreachable returns the port of a server that lets no replica in.
func unreachable(t *testing.T) string { return redistest.Start(t, "--requirepass", "unknown").Port() }

func TestNodesLeaveAPrimaryThatIsDemoted(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		cutOff bool
		args   []string
	}{
		"and follows the new one": {},
		"and cut off":             {cutOff: true},
		"and refuses reads":       {cutOff: true, args: []string{"--replica-serve-stale-data", "no"}},
		"and takes writes":        {cutOff: true, args: []string{"--replica-read-only", "no"}},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, tc.args...)
			writer, reader := p.connectingNode(p.connect), p.connectingNode(p.connect)
			reader.want("k", "k@0")
			reader.want("kept", "kept@0")
			port := p.replica.Port()
			if tc.cutOff {
				port = unreachable(t)
			}
			p.failOver(port)

			for _, n := range []*node{writer, reader} {
				p.eventually("the node has connected again", func() bool { return n.LinkStats().Reconnects > 0 })
				n.awaitLink(true)
			}
			p.origin.bump("k")
			p.eventually("a Delete succeeds", func() bool { return writer.Delete(ctx, []byte("k")) == nil })
			reader.awaitGone("k")
			reader.wantGap(false)
			reader.log.wantOnce(t, "is a replica")
			p.eventually("the old clients are closed", func() bool {
				info, _ := p.redis.Do(t, "CLIENT", "LIST").ToString()
				return !strings.Contains(info, "cmd=eval")
			})
		})
	}
}

func TestAGivenClientOnAReplicaIsOutOfContact(t *testing.T) {
	p := newPair(t)
	p.cfg.MaxOffline = 4 * brief
	n := p.node()
	n.want("k", "k@0")
	p.failOver(unreachable(t))

	n.awaitLink(false)
	n.awaitGone("k")
	err := n.Delete(ctx, []byte("k"))
	if !errors.Is(err, fleet.ErrUnpublished) || !strings.Contains(err.Error(), "replica") {
		t.Errorf("Delete: %v", err)
	}
	p.eventually("the drop is counted", func() bool { return n.LinkStats().OfflineDrops > 0 })
	n.log.wantOnce(t, "READONLY")
	n.log.wantOnce(t, "set Config.Connect")

	p.redis.Do(t, "REPLICAOF", "NO", "ONE")
	n.mend()
}

// A splitClient reads the log through one client, and does all else through another.
type splitClient struct {
	rueidis.Client
	reader rueidis.Client
}

func (c splitClient) Do(ctx context.Context, cmd rueidis.Completed) rueidis.RedisResult {
	if cmd.Commands()[0] == "XREAD" {
		return c.reader.Do(ctx, cmd)
	}
	return c.Client.Do(ctx, cmd)
}

// A client has several connections, and those that it made before the address moved stay where they are.
func TestANodeNoticesThatOnlyItsReaderIsOnAReplica(t *testing.T) {
	p := newPair(t)
	var calls atomic.Int64
	n := p.connectingNode(func() (rueidis.Client, error) {
		client, err := p.connect()
		if err == nil && calls.Add(1) == 1 {
			return splitClient{Client: client, reader: p.replica.Client(t)}, nil
		}
		return client, err
	})
	n.want("k", "k@0")
	p.replica.Do(t, "REPLICAOF", "127.0.0.1", unreachable(t))
	writer := p.node()
	p.eventually("a Delete succeeds", func() bool { return writer.Delete(ctx, []byte("k")) == nil })
	n.awaitGone("k")
	if s := n.LinkStats(); s.Reconnects != 1 {
		t.Errorf("%+v", s)
	}
}

func TestEventsFromAReplicaAreNoContact(t *testing.T) {
	p := newPair(t)
	n := &node{w: p.world, dir: t.TempDir(), wire: &wire{Client: splitClient{Client: p.redis.Client(t), reader: p.replica.Client(t)}}}
	n.open()
	n.awaitLink(true)
	writer := p.node()

	// From now on the node reaches only the replica, which gets a steady flow of events.
	n.wire.scriptsCut.Store(true)
	p.eventually("the link is down", func() bool {
		writer.catchUp()
		return n.LinkStats().Disconnects > 0
	})
}

func TestConnectMayReturnTheSameClientAgain(t *testing.T) {
	p := newPair(t)
	client := p.redis.Client(t)
	n := p.connectingNode(func() (rueidis.Client, error) { return client, nil })
	p.failOver(p.replica.Port())
	p.eventually("Connect is called again", func() bool { return n.LinkStats().Reconnects > 0 })
	p.redis.Do(t, "REPLICAOF", "NO", "ONE")
	n.catchUp()
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*redistest.Server, testing.TB){
		"killed": func(s *redistest.Server, _ testing.TB) { s.Kill() },
		"hung":   (*redistest.Server).Freeze,
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			sentinel := redistest.StartSentinel(t, p.redis)
			option := addUser(p.world, documentedRights(t), p.redis, p.replica)
			option.InitAddress = []string{sentinel.Addr}
			option.Sentinel = rueidis.SentinelOption{MasterSet: redistest.SentinelName, TopologyRefreshInterval: time.Second}
			connect := func() (rueidis.Client, error) { return rueidis.NewClient(option) }
			client, err := connect()
			p.must(err)
			t.Cleanup(client.Close)
			writer := p.connectingNode(connect)
			reader := &node{w: p.world, dir: t.TempDir(), wire: &wire{Client: client}}
			reader.open()
			reader.awaitLink(true)
			reader.want("k", "k@0")
			reader.want("kept", "kept@0")
			redistest.AwaitInStep(t, p.redis, p.replica)

			fail(p.redis, t)
			p.origin.bump("k")
			p.eventually("a Delete succeeds", func() bool { return writer.Delete(ctx, []byte("k")) == nil })
			reader.awaitGone("k")
			reader.wantGap(false)
		})
	}
}
