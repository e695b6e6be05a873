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
)

// Config says which fleet to join. Namespace, and one of Client and Connect, are required.
type Config struct {
	// Namespace names the fleet: 1 to 64 letters, digits, dots, dashes and underscores.
	// All its nodes must have the same Store behind them.
	Namespace string

	// Client talks to Redis 6.2 or later, or to Valkey. It stays the caller's to close, after the Cache.
	Client rueidis.Client

	// Connect makes the client, in place of Client, for a program that must start while Redis is down.
	// It is called until it returns one, which Close then closes.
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
}

// configure checks the settings, and keeps them with their defaults filled in.
func (c *Cache) configure(opts *readthrough.Options, cfg Config) error {
	if opts != nil {
		c.opts = *opts
	}
	cfg.Timeout = cmp.Or(cfg.Timeout, time.Second)
	cfg.Lease = cmp.Or(cfg.Lease, 5*time.Second)
	cfg.SharedTTL = cmp.Or(cfg.SharedTTL, time.Hour)
	cfg.MaxSharedBytes = cmp.Or(cfg.MaxSharedBytes, 1<<20)
	cfg.StreamLength = cmp.Or(cfg.StreamLength, 100_000)

	const nameBytes = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
	switch ns := cfg.Namespace; {
	case ns == "" || len(ns) > 64 || strings.Trim(ns, nameBytes) != "":
		return fmt.Errorf("fleet: Config.Namespace is %.80q, and must be 1 to 64 letters, digits, dots, dashes and underscores", ns)
	case (cfg.Client == nil) == (cfg.Connect == nil):
		return errors.New("fleet: exactly one of Config.Client and Config.Connect must be set")
	case !(c.opts.TTLJitter >= 0 && c.opts.TTLJitter < 1):
		return fmt.Errorf("fleet: Options.TTLJitter is %v, and must be from 0 to less than 1", c.opts.TTLJitter)
	}
	const shortest = 10 * time.Millisecond
	if err := cmp.Or(
		within("Timeout", cfg.Timeout, shortest, time.Minute),
		within("Lease", cfg.Lease, shortest, time.Hour),
		within("SharedTTL", cfg.SharedTTL, shortest, readthrough.Forever),
		within("MaxSharedBytes", cfg.MaxSharedBytes, 1, 64<<20),
		within("StreamLength", cfg.StreamLength, 1000, 10_000_000),
	); err != nil {
		return err
	}
	if cfg.MaxOffline != 0 && cfg.MaxOffline < cfg.silence() {
		return fmt.Errorf("fleet: Config.MaxOffline is %v, and must be 0 or at least %v with this Timeout", cfg.MaxOffline, cfg.silence())
	}

	c.cfg = cfg
	c.log = cmp.Or(c.opts.Logger, slog.Default()).With("namespace", cfg.Namespace)
	c.history = newHistory(cfg.StreamLength)
	if cfg.Client != nil {
		c.client.Store(&cfg.Client)
	}
	return nil
}

func within[T cmp.Ordered](name string, v, least, most T) error {
	if least <= v && v <= most {
		return nil
	}
	return fmt.Errorf("fleet: Config.%s is %v, and must be from %v to %v", name, v, least, most)
}

// poll is how long the follower waits for an event before it checks the log. Redis looks at the timeouts of
// blocked clients only ten times a second, so it is never very short.
func (cfg *Config) poll() time.Duration { return max(cfg.Timeout, 250*time.Millisecond) }

// patience is how long a read or a write waits for an event to arrive.
func (cfg *Config) patience() time.Duration { return 2 * cfg.poll() }

// silence is how long without contact makes a node too far behind to judge what Redis holds.
func (cfg *Config) silence() time.Duration { return 4 * cfg.poll() }
