package redistest

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
)

// StartCluster runs three masters that share the slots evenly, in order, until the test ends.
// A client for any of them is a client for the cluster.
func StartCluster(t testing.TB) []*Server {
	t.Helper()
	const masters, slots = 3, 16384
	servers := make([]*Server, masters)
	for i := range servers {
		s, introduce := startMember(t)
		s.Do(t, "CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		s.Do(t, "CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*slots/masters), strconv.Itoa((i+1)*slots/masters-1))
		introduce(servers[:i])
		servers[i] = s
	}
	for _, s := range servers {
		s.awaitReply(t, "cluster_state:ok", "CLUSTER", "INFO")
	}
	return servers
}

// StartReplica adds a replica of master to its cluster, and waits until it is in step.
func StartReplica(t testing.TB, master *Server, cluster []*Server) *Server {
	t.Helper()
	s, introduce := startMember(t)
	introduce(cluster)
	s.awaitReply(t, "cluster_state:ok", "CLUSTER", "INFO")
	id, _ := master.Do(t, "CLUSTER", "MYID").ToString()
	s.Do(t, "CLUSTER", "REPLICATE", id)
	s.awaitReply(t, "master_link_status:up", "INFO", "replication")
	return s
}

// startMember runs a server in cluster mode, and returns it with a function that makes others meet it.
func startMember(t testing.TB) (*Server, func(others []*Server)) {
	t.Helper()
	var bus string
	s := start(t, func(port string) []string {
		bus = FreePort()
		return serverArgs("--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-announce-ip", host, "--repl-diskless-sync", "no")(port)
	})
	return s, func(others []*Server) {
		for _, other := range others {
			other.Do(t, "CLUSTER", "MEET", host, s.Port(), bus)
		}
	}
}

func (s *Server) awaitReply(t testing.TB, want string, command ...string) {
	t.Helper()
	await(t, func() error {
		if reply, _ := s.Do(t, command...).ToString(); !strings.Contains(reply, want) {
			return fmt.Errorf("redistest: %q never said %s:\n%s", command, want, reply)
		}
		return nil
	})
}
