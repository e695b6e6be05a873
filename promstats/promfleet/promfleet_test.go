package promfleet_test

import (
	"errors"
	"log/slog"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/internal/redistest"
	"github.com/readthrough/readthrough/promstats"
	"github.com/readthrough/readthrough/promstats/promfleet"
)

func TestTheMetricsFollowTheLink(t *testing.T) {
	redis := redistest.Start(t)
	node, err := fleet.Open(t.TempDir(), nil, &readthrough.Options{Logger: slog.New(slog.DiscardHandler)},
		fleet.Config{Namespace: "test", Connect: redis.Connect, Timeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	defer node.Close()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(promstats.New(node), promfleet.New(node))
	if problems, err := testutil.GatherAndLint(registry); err != nil || len(problems) > 0 {
		t.Fatal(problems, err)
	}
	want := func(values map[string]float64) {
		t.Helper()
		families, err := registry.Gather()
		for _, f := range families {
			name, m := strings.TrimPrefix(f.GetName(), "readthrough_fleet_"), f.GetMetric()[0]
			if m.GetGauge().GetValue()+m.GetCounter().GetValue() == values[name] {
				delete(values, name)
			}
		}
		if err != nil || len(values) > 0 {
			t.Errorf("missing %v: %v, %+v", values, err, node.LinkStats())
		}
	}

	if err := node.Delete(t.Context(), []byte("a"), []byte("b")); err != nil {
		t.Fatal(err)
	}
	want(map[string]float64{"connected": 1, "published_events_total": 2, "applied_events_total": 2, "lag_events": 0})

	redis.Kill()
	for node.LinkStats().Disconnects == 0 {
		time.Sleep(time.Millisecond)
	}
	if err := node.Empty(t.Context()); !errors.Is(err, fleet.ErrUnpublished) {
		t.Fatal(err)
	}
	want(map[string]float64{"connected": 0, "unpublished_events": 1, "disconnects_total": 1})
}

func TestNeitherPackageCompilesTheOthersClient(t *testing.T) {
	for pkg, client := range map[string]string{"..": "rueidis", "../../fleet": "prometheus"} {
		deps, err := exec.Command("go", "list", "-deps", pkg).Output()
		if err != nil || strings.Contains(string(deps), client) {
			t.Errorf("%s should not need %s: %v", pkg, client, err)
		}
	}
}
