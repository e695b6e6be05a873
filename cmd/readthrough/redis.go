package main

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/redis/rueidis"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/readthrough/readthrough/fleet"
)

const (
	redisURLVariable         = "READTHROUGH_REDIS_URL"
	redisPasswordVariable    = "READTHROUGH_REDIS_PASSWORD"
	sentinelPasswordVariable = "READTHROUGH_SENTINEL_PASSWORD"
)

// topologyInterval is how often the client asks a cluster or a Sentinel which servers are the primaries.
// Without that it stays with a primary that hangs for ten seconds, and for good if it misses Sentinel's one message.
const topologyInterval = time.Second

// redisFlags are the flags by which serve joins a fleet.
type redisFlags struct {
	url            string
	namespace      string
	timeout        duration
	maxOffline     duration
	ttl            duration
	maxValue       byteSize
	invalidateOnly bool

	all *pflag.FlagSet // the command's, to tell which were given
}

func (f *redisFlags) register(cmd *cobra.Command) {
	f.timeout = duration(time.Second)
	f.ttl = duration(time.Hour)
	f.maxValue = 1 << 20

	flags := cmd.Flags()
	flags.StringVar(&f.url, "redis", "", "join a fleet through Redis or Valkey at this `URL`: redis://HOST:PORT, or rediss:// for TLS (default: $"+redisURLVariable+")")
	flags.StringVar(&f.namespace, "redis-namespace", "", "the fleet's `name` (default: one made from --origin)")
	flags.Var(&f.timeout, "redis-timeout", "the longest wait for each answer from Redis")
	flags.Var(&f.maxOffline, "redis-max-offline", "how long cached entries are trusted with no contact with Redis (default: no limit)")
	flags.Var(&f.ttl, "redis-ttl", "the longest that Redis keeps a value for the other nodes")
	flags.Var(&f.maxValue, "redis-max-value", "the largest value that is shared through Redis")
	flags.BoolVar(&f.invalidateOnly, "redis-invalidate-only", false, "send only purges through Redis, and no values")
	f.all = flags
}

// config returns the fleet to join, or nil if there is none. It makes no connection.
// origin names what the node caches, and is empty for a plain cache server.
func (f *redisFlags) config(origin string) (*fleet.Config, error) {
	address := cmp.Or(f.url, os.Getenv(redisURLVariable))
	if address == "" {
		return nil, f.checkNoneIsSet()
	}
	if err := f.check(); err != nil {
		return nil, err
	}
	option, err := redisOption(address)
	if err != nil {
		return nil, err
	}

	// Proxies of different origins must not share entries just because they share a Redis.
	namespace := "plain"
	if origin != "" {
		namespace = fmt.Sprintf("origin-%.8x", sha256.Sum256([]byte(origin)))
	}
	return &fleet.Config{
		Namespace:      cmp.Or(f.namespace, namespace),
		Timeout:        f.timeout.value(),
		MaxOffline:     f.maxOffline.value(),
		SharedTTL:      f.ttl.value(),
		MaxSharedBytes: int64(f.maxValue),
		InvalidateOnly: f.invalidateOnly,
		Connect: func() (rueidis.Client, error) {
			client, err := rueidis.NewClient(option)
			if err != nil {
				return nil, err
			}
			return client, nil
		},
	}, nil
}

// checkNoneIsSet refuses a flag for Redis when there is no Redis, unless it only repeats its default.
func (f *redisFlags) checkNoneIsSet() error {
	var err error
	f.all.Visit(func(flag *pflag.Flag) {
		if strings.HasPrefix(flag.Name, "redis-") && flag.Value.String() != flag.DefValue {
			err = fmt.Errorf("--%s and the other --redis-* flags need --redis", flag.Name)
		}
	})
	return err
}

// check holds the flags to the limits of fleet.Config, so that an error names the flag.
func (f *redisFlags) check() error {
	const shortest = 10 * time.Millisecond
	timeout, maxOffline := f.timeout.value(), f.maxOffline.value()
	leastOffline := max(4*timeout, time.Second)
	switch {
	case timeout < shortest || timeout > time.Minute:
		return fmt.Errorf("--redis-timeout is %v, and must be from %v to 1m", timeout, shortest)
	case maxOffline != 0 && maxOffline < leastOffline:
		return fmt.Errorf("--redis-max-offline is %v, and must be at least %v with a --redis-timeout of %v", maxOffline, leastOffline, timeout)
	case f.ttl.value() < shortest:
		return fmt.Errorf("--redis-ttl is %v, and must be at least %v; --redis-invalidate-only keeps values out of Redis", f.ttl, shortest)
	case f.maxValue > 64<<20:
		return fmt.Errorf("--redis-max-value is %v, and must be at most 64 MiB", f.maxValue)
	}
	return nil
}

// redisOption returns the client's settings for a URL, with those added that docs/fleet.md asks for.
func redisOption(address string) (rueidis.ClientOption, error) {
	// The parsers' errors quote the URL, which may hold a password.
	errBadURL := errors.New("--redis: want redis://[USER:PASSWORD@]HOST:PORT[/DB], or rediss:// for TLS, with any @ : / ? # % in the password escaped")
	u, err := url.Parse(address)
	if err != nil || (u.Host == "" && u.Scheme != "unix") { // rueidis would take a missing host for localhost
		return rueidis.ClientOption{}, errBadURL
	}
	option, err := rueidis.ParseURL(address)
	if err != nil {
		return rueidis.ClientOption{}, errBadURL
	}

	option.Password = cmp.Or(option.Password, os.Getenv(redisPasswordVariable))
	option.DisableCache = true // the node is the cache
	option.DisableRetry = true // and it retries what may be retried
	option.ClusterOption.ShardsRefreshInterval = topologyInterval
	option.Sentinel.TopologyRefreshInterval = topologyInterval
	option.Sentinel.Password = os.Getenv(sentinelPasswordVariable)
	option.Sentinel.TLSConfig = option.TLSConfig
	return option, nil
}
