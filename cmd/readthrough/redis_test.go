package main

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/internal/redistest"
)

func parseRedisFlags(t *testing.T, args string) (*fleet.Config, error) {
	t.Setenv(redisURLVariable, "")
	var f redisFlags
	cmd := new(cobra.Command)
	cmd.SetOut(io.Discard)
	f.register(cmd)
	if err := cmd.ParseFlags(strings.Fields(args)); err != nil {
		t.Fatal(err)
	}
	return f.config("")
}

func TestBadRedisFlagsAreRefusedByName(t *testing.T) {
	const redis = "--redis redis://127.0.0.1:1 "
	for args, want := range map[string]string{
		"--redis-invalidate-only":                              "--redis-invalidate-only and the other --redis-* flags need --redis",
		"--redis-ttl 5m":                                       "--redis-ttl and the other",
		redis + "--redis-timeout 0":                            "--redis-timeout is 0s",
		redis + "--redis-timeout 2m":                           "--redis-timeout is 2m0s",
		redis + "--redis-ttl 0":                                "--redis-ttl is 0",
		redis + "--redis-max-value 65MiB":                      "--redis-max-value is 65 MiB",
		redis + "--redis-timeout 2s --redis-max-offline 7s":    "--redis-max-offline is 7s, and must be at least 8s",
		redis + "--redis-timeout 10ms --redis-max-offline 1ms": "must be at least 1s",
	} {
		if _, err := parseRedisFlags(t, args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}

func TestTheLimitsOfTheRedisFlagsAreThoseOfTheFleet(t *testing.T) {
	redis := "--redis redis://" + redistest.Start(t).Addr
	for args, timeout := range map[string]time.Duration{
		" --redis-timeout 10ms --redis-max-offline 1s --redis-ttl 10ms --redis-max-value 1": 10 * time.Millisecond,
		" --redis-timeout 1m --redis-max-offline 4m --redis-max-value 64MiB":                time.Minute,
	} {
		config, err := parseRedisFlags(t, redis+args)
		if err != nil {
			t.Fatal(err)
		}
		if config.Timeout != timeout {
			t.Errorf("%s: Timeout is %v", args, config.Timeout)
		}
		node, err := fleet.Open(t.TempDir(), nil, nil, *config)
		if err != nil {
			t.Fatalf("%s: %v", args, err)
		}
		if err := node.Close(); err != nil {
			t.Error(err)
		}
	}
}

// patientRedis keeps a busy machine from being taken for a Redis that does not answer.
const patientRedis = "--redis-timeout=10s"

func recordsIn(t *testing.T, redis *redistest.Server) []string {
	keys, err := redis.Do(t, "KEYS", "*:value").AsStrSlice()
	if err != nil {
		t.Fatal(err)
	}
	return keys
}

// wantPurgeToArrive changes a URL that b holds, and purges it through a as soon as a can publish that.
func wantPurgeToArrive(t *testing.T, origin *versionedOrigin, a, b *fleetNode, target string) {
	t.Helper()
	if !b.holds(target) {
		t.Fatalf("the node does not hold %s", target)
	}
	origin.change(target)
	waitUntil(t, "a purge is published", func() bool { return tryPurge(t, a.admin, target) })
	waitUntil(t, "the purge has arrived", func() bool { return !b.holds(target) })
	wantCurrent(t, origin, b.proxy, target)
}

func TestFlagsSayWhichValuesGoToRedis(t *testing.T) {
	t.Parallel()
	redis, origin := redistest.Start(t), startVersionedOrigin(t, 4096)
	start := func(args ...string) *fleetNode {
		return startFleetNode(t, origin, nil, append(args, patientRedis, "--redis", "redis://"+redis.Addr)...)
	}
	purgesOnly := start("--redis-invalidate-only")
	smallOnly := start("--redis-max-value", "2KiB")
	sharing := start("--redis-ttl", "10m")

	wantCurrent(t, origin, purgesOnly.proxy, "/a")
	wantCurrent(t, origin, smallOnly.proxy, "/b")
	wantCurrent(t, origin, sharing.proxy, "/c")
	waitUntil(t, "Redis has a record", func() bool { return len(recordsIn(t, redis)) > 0 })
	wantPurgeToArrive(t, origin, sharing, purgesOnly, "/a")

	records := recordsIn(t, redis)
	if len(records) != 1 {
		t.Fatalf("Redis has %q", records)
	}
	seconds, _ := redis.Do(t, "TTL", records[0]).AsInt64()
	if seconds < 5*60 || seconds > 10*60 {
		t.Errorf("the record lasts for %d s", seconds)
	}
}

func TestServeJoinsAFleetWhereFIPS140IsEnforced(t *testing.T) {
	t.Parallel()
	redis, origin := redistest.Start(t), startVersionedOrigin(t, 100)
	start := func(env ...string) *fleetNode {
		return startFleetNode(t, origin, env, patientRedis, "--redis", "redis://"+redis.Addr)
	}
	strict, other := start("GODEBUG=fips140=only"), start()
	wantCurrent(t, origin, strict.proxy, "/k")
	wantCurrent(t, origin, other.proxy, "/k")
	if loads := origin.takeLoads(); len(loads) != 1 {
		t.Errorf("the origin got %q", loads)
	}
	wantPurgeToArrive(t, origin, strict, other, "/k")
}

func TestServeFindsThePrimaryThroughSentinel(t *testing.T) {
	t.Parallel()
	primary, origin := redistest.Start(t), startVersionedOrigin(t, 100)
	replica := redistest.StartFollower(t, primary)
	sentinel := redistest.StartSentinel(t, primary, "requirepass watchword")
	start := func() *fleetNode {
		address := "redis://" + sentinel.Addr + "?master_set=" + redistest.SentinelName
		return startFleetNode(t, origin, []string{sentinelPasswordVariable + "=watchword"}, "--redis", address)
	}
	a, b := start(), start()
	wantCurrent(t, origin, b.proxy, "/k")
	redistest.AwaitInStep(t, primary, replica)

	primary.Kill()
	wantPurgeToArrive(t, origin, a, b, "/k")
}

// A client that is not told to ask goes on sending to a master that hangs, until its connection times out.
// The URL puts that time-out beyond the end of the test.
func TestServeLeavesAClustersMasterThatHangs(t *testing.T) {
	t.Parallel()
	servers, origin := redistest.StartCluster(t), startVersionedOrigin(t, 100)
	slot, _ := servers[0].Do(t, "CLUSTER", "KEYSLOT", "rt1:test:log").AsInt64()
	master := servers[slot*int64(len(servers))/16384]
	replica := redistest.StartReplica(t, master, servers)
	start := func() *fleetNode {
		address := fmt.Sprintf("redis://%s?write_timeout=1h&dial_timeout=1h", servers[0].Addr)
		return startFleetNode(t, origin, nil, "--redis-namespace", "test", "--redis", address)
	}
	a, b := start(), start()
	wantCurrent(t, origin, b.proxy, "/k")
	redistest.AwaitInStep(t, master, replica)

	master.Freeze(t)
	replica.Do(t, "CLUSTER", "FAILOVER", "TAKEOVER")
	wantPurgeToArrive(t, origin, a, b, "/k")
}

func TestASentinelIsReachedWithTLSIfTheURLAsksForIt(t *testing.T) {
	option, err := redisOption("rediss://127.0.0.1:1?master_set=main")
	if err != nil || option.Sentinel.TLSConfig == nil {
		t.Errorf("got %+v, %v", option.Sentinel, err)
	}
}
