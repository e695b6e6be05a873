package redistest

import (
	"fmt"
	"net"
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
		var bus string
		s := start(t, func() []string {
			bus = FreePort()
			return []string{"--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-announce-ip", host}
		})
		s.Do(t, "CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		s.Do(t, "CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*slots/masters), strconv.Itoa((i+1)*slots/masters-1))
		_, port, _ := net.SplitHostPort(s.Addr)
		for _, other := range servers[:i] {
			other.Do(t, "CLUSTER", "MEET", host, port, bus)
		}
		servers[i] = s
	}
	for _, s := range servers {
		await(t, func() error {
			if info, _ := s.Do(t, "CLUSTER", "INFO").ToString(); !strings.Contains(info, "cluster_state:ok") {
				return fmt.Errorf("redistest: the cluster did not form:\n%s", info)
			}
			return nil
		})
	}
	return servers
}
