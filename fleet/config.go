package fleet

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/lifetime"
)

// Config says which fleet to join. Namespace, and one of Client and Connect, are required.
type Config struct {
	// Namespace names the fleet: 1 to 64 letters, digits, dots, dashes and underscores.
	// All its nodes must have the same Store behind them.
	Namespace string

	// Client talks to Redis 6.2 or later, or to Valkey. It stays the caller's to close, after the Cache.
	// The node cannot replace it. If it stays connected to a primary that has become a replica, the node is
	// out of contact, and says so. A client for a cluster or for Sentinel finds the new primary by itself.
	Client rueidis.Client

	// Connect makes the client, in place of Client. It lets a program start while Redis is down, and follow an address
	// that moves to a new primary. The node calls it until it returns a client, and again whenever that client has
	// reached a replica. The node closes each client that it gets.
	Connect func() (rueidis.Client, error)

	// Timeout bounds each call to Redis: 10 ms to 1 min. The default is 1 s.
	Timeout time.Duration

	// Lease is how long the others wait for a node that died while loading: 10 ms to 1 h. The default is 5 s.
	// A live node renews its lease, so loads may take longer.
	Lease time.Duration

	// MaxOffline bounds how long local entries are trusted without contact, across a restart too. The node
	// drops them when it has passed, and each time that it passes again. It is at least 1 s and 4 × Timeout.
	// The default, 0, sets no bound.
	MaxOffline time.Duration

	// SharedTTL is the longest that Redis keeps a value: 10 ms or more. The default is 1 h.
	SharedTTL time.Duration

	// MaxSharedBytes is the largest value that goes through Redis, at most 64 MiB. The default is 1 MiB.
	// Each node loads a larger one for itself.
	MaxSharedBytes int64

	// StreamLength is how many invalidations Redis keeps, and so how many a node can miss and stay warm:
	// 1,000 to 10,000,000. The default is 100,000. Give every node the same.
	StreamLength int

	// InvalidateOnly keeps values out of Redis. The node publishes and follows invalidations as ever, but loads
	// every miss from the Store, and neither reads nor writes records. The other nodes may be set either way.
	InvalidateOnly bool
}

func (cfg Config) withDefaults() Config {
	cfg.Timeout = cmp.Or(cfg.Timeout, time.Second)
	cfg.Lease = cmp.Or(cfg.Lease, 5*time.Second)
	cfg.SharedTTL = cmp.Or(cfg.SharedTTL, time.Hour)
	cfg.MaxSharedBytes = cmp.Or(cfg.MaxSharedBytes, 1<<20)
	cfg.StreamLength = cmp.Or(cfg.StreamLength, 100_000)
	return cfg
}

// validate checks a Config that has its defaults.
func (cfg *Config) validate() error {
	const nameBytes = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
	name := cfg.Namespace
	if name == "" || len(name) > 64 || strings.Trim(name, nameBytes) != "" {
		return fmt.Errorf("fleet: Config.Namespace is %.80q, and must be 1 to 64 letters, digits, dots, dashes and underscores", name)
	}
	if (cfg.Client == nil) == (cfg.Connect == nil) {
		return errors.New("fleet: exactly one of Config.Client and Config.Connect must be set")
	}
	const shortest = 10 * time.Millisecond
	err := cmp.Or(
		within("Timeout", cfg.Timeout, shortest, time.Minute),
		within("Lease", cfg.Lease, shortest, time.Hour),
		within("SharedTTL", cfg.SharedTTL, shortest, readthrough.Forever),
		within("MaxSharedBytes", cfg.MaxSharedBytes, 1, 64<<20),
		within("StreamLength", cfg.StreamLength, 1000, 10_000_000),
	)
	if err != nil {
		return err
	}
	if cfg.MaxOffline != 0 && cfg.MaxOffline < cfg.maxSilence() {
		return fmt.Errorf("fleet: Config.MaxOffline is %v, and must be 0 or at least %v with this Timeout", cfg.MaxOffline, cfg.maxSilence())
	}
	return nil
}

// configure checks the settings, and keeps them with their defaults filled in.
func (c *Cache) configure(opts *readthrough.Options, cfg Config) error {
	cfg = cfg.withDefaults()
	if err := cfg.validate(); err != nil {
		return err
	}
	if opts != nil {
		c.opts = *opts
	}
	// The local cache checks the other options, but does not get this one.
	if err := lifetime.CheckJitter(c.opts.TTLJitter); err != nil {
		return fmt.Errorf("fleet: %w", err)
	}
	c.policy = lifetime.Policy{
		TTL:                  c.opts.TTL,
		StaleWhileRevalidate: c.opts.StaleWhileRevalidate,
		StaleIfError:         c.opts.StaleIfError,
		NotFoundTTL:          c.opts.NotFoundTTL,
		Jitter:               c.opts.TTLJitter,
	}
	c.cfg = cfg
	c.log = cmp.Or(c.opts.Logger, slog.Default()).With("namespace", cfg.Namespace)
	c.history = newHistory(cfg.StreamLength)
	if cfg.Client != nil {
		c.conn.Store(&connection{client: cfg.Client})
	}
	return nil
}

func within[T cmp.Ordered](name string, v, least, most T) error {
	if least <= v && v <= most {
		return nil
	}
	return fmt.Errorf("fleet: Config.%s is %v, and must be from %v to %v", name, v, least, most)
}

// pollInterval is how long the follower waits for an event before it checks the log. Redis looks at the timeouts of
// blocked clients only ten times a second, so it is never very short.
func (cfg *Config) pollInterval() time.Duration { return max(cfg.Timeout, 250*time.Millisecond) }

// eventWait is how long a read or a write waits for an event to arrive.
func (cfg *Config) eventWait() time.Duration { return 2 * cfg.pollInterval() }

// maxSilence is how long without contact makes a node too far behind to check what Redis holds.
func (cfg *Config) maxSilence() time.Duration { return 4 * cfg.pollInterval() }

// roomForLog is how many bytes of Redis's memory records must leave free: enough for a whole log,
// and for the buffers of a few records that arrive at once.
func (cfg *Config) roomForLog() int64 {
	const bytesPerEvent, recordsAtOnce = 160, 8 // an event takes about 60 bytes and its key
	return int64(cfg.StreamLength)*bytesPerEvent + recordsAtOnce*cfg.MaxSharedBytes
}
