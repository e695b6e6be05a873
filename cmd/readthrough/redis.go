package main

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"os"

	"github.com/redis/rueidis"
	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough/fleet"
)

const (
	redisURLVariable      = "READTHROUGH_REDIS_URL"
	redisPasswordVariable = "READTHROUGH_REDIS_PASSWORD"
)

type redisFlags struct {
	url, namespace string
	maxOffline     duration
}

func (f *redisFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.url, "redis", "", "join a fleet through Redis or Valkey at this `URL`: redis://HOST:PORT, or rediss:// for TLS (default: $"+redisURLVariable+")")
	flags.StringVar(&f.namespace, "redis-namespace", "", "the fleet's `name` (default: one made from --origin)")
	flags.Var(&f.maxOffline, "redis-max-offline", "how long cached entries are trusted with no contact with Redis (default: no limit)")
}

// config returns the fleet to join, or nil if there is none. It makes no connection.
// origin names what the node caches, and is empty for a plain cache server.
func (f *redisFlags) config(origin string) (*fleet.Config, error) {
	text := cmp.Or(f.url, os.Getenv(redisURLVariable))
	if text == "" {
		if f.namespace != "" || f.maxOffline != 0 {
			return nil, errors.New("--redis-namespace and --redis-max-offline need --redis")
		}
		return nil, nil
	}
	// The parser's errors quote the URL, which may hold a password. It takes a missing host for localhost.
	option, err := rueidis.ParseURL(text)
	if u, _ := url.Parse(text); err != nil || u.Host == "" && u.Scheme != "unix" {
		return nil, errors.New("--redis: want redis://[USER:PASSWORD@]HOST:PORT[/DB], or rediss:// for TLS, with any @ : / ? # % in the password escaped")
	}
	option.Password = cmp.Or(option.Password, os.Getenv(redisPasswordVariable))
	option.DisableCache, option.DisableRetry = true, true // the fleet does both itself

	// Proxies of different origins must not share entries just because they share a Redis.
	namespace := "plain"
	if origin != "" {
		namespace = fmt.Sprintf("origin-%.8x", sha256.Sum256([]byte(origin)))
	}
	return &fleet.Config{
		Namespace:  cmp.Or(f.namespace, namespace),
		MaxOffline: f.maxOffline.value(),
		Connect: func() (rueidis.Client, error) {
			client, err := rueidis.NewClient(option)
			if err != nil {
				return nil, err
			}
			return client, nil
		},
	}, nil
}
