package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/httpcache"
	"github.com/readthrough/readthrough/internal/admin"
	"github.com/readthrough/readthrough/internal/proxy"
	"github.com/readthrough/readthrough/internal/server"
)

const tokenVariable = "READTHROUGH_ADMIN_TOKEN"

type serveFlags struct {
	cacheFlags
	redis                       redisFlags
	front                       frontFlags
	listen, admin, tokenFile    string
	maxBody                     byteSize
	clientTimeout, drainTimeout duration
}

func newServeCommand() *cobra.Command {
	f := serveFlags{maxBody: 1 << 30, clientTimeout: duration(30 * time.Second), drainTimeout: duration(30 * time.Second)}
	cmd := &cobra.Command{
		Use:   "serve --dir DIR [--origin URL|DIR|s3://BUCKET/PREFIX]",
		Short: "Run a caching proxy, or a plain cache server",
		Long: `Serve runs a caching HTTP proxy for a web server, a directory or an S3 bucket, and an admin API beside it.
With no --origin it is a persistent cache server, with the admin API alone.`,
		Example: `  readthrough serve --origin https://example.com --dir /var/cache/example
  readthrough serve --origin s3://assets/v2 --dir cache --capacity 50GiB --listen :8080
  readthrough serve --dir cache`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			if f.origin == "" && cmd.Flags().Changed("listen") {
				log.Warn("--listen is not used: with no --origin there is no proxy, only the API at --admin")
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			context.AfterFunc(ctx, stop) // so that a second signal ends the process at once
			return f.serve(ctx, log)
		},
	}
	f.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.listen, "listen", "127.0.0.1:8080", "the proxy's `address`")
	flags.StringVar(&f.admin, "admin", "127.0.0.1:9090", "the admin API's `address`, or \"off\"; off loopback it needs a token")
	flags.StringVar(&f.tokenFile, "admin-token-file", "", "`file` that holds the admin API's bearer token (default: $"+tokenVariable+")")
	flags.Var(&f.maxBody, "max-request-body", "the largest request body that is passed to the origin")
	flags.Var(&f.clientTimeout, "client-timeout", "the longest wait for a client to send its header, or to go on with a body")
	flags.Var(&f.drainTimeout, "drain-timeout", "how long requests in progress may run on after SIGTERM")
	f.front.register(cmd)
	f.redis.register(cmd)
	return cmd
}

// A service is the cache that serve has open.
type service struct {
	cache     httpcache.Cache
	transport *httpcache.Transport // around cache, if there is an origin
	node      *fleet.Cache         // under cache, if it is in a fleet
}

// serve runs until ctx ends. It checks all that it can before it touches the directory.
func (f *serveFlags) serve(ctx context.Context, log *slog.Logger) (err error) {
	if f.origin == "" && f.admin == "off" {
		return errors.New("with no --origin and --admin off there is nothing to serve")
	}
	if f.clientTimeout == 0 {
		return errors.New("--client-timeout must be more than 0")
	}
	token, err := f.adminToken()
	if err != nil {
		return err
	}
	origin, opts, err := f.prepare(log)
	if err != nil {
		return err
	}
	config, err := f.redis.config(f.originName(origin))
	if err != nil {
		return err
	}
	front, err := f.front.open(origin, log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, front.close()) }()
	var proxyListener, adminListener net.Listener
	if f.admin != "off" {
		if adminListener, err = listen(f.admin, token != ""); err != nil {
			return fmt.Errorf("--admin: %w", err)
		}
		defer adminListener.Close()
	}
	if origin != nil {
		if proxyListener, err = listen(f.listen, true); err != nil {
			return fmt.Errorf("--listen: %w", err)
		}
		defer proxyListener.Close()
	}

	svc, err := f.openService(origin, opts, config)
	if err != nil {
		return explainLock(err)
	}
	cache := svc.cache
	defer func() { err = errors.Join(err, cache.Close()) }()
	if err := f.opened(cache, origin, log); err != nil {
		return err
	}
	if config == nil && isFleetNode(f.dir) {
		log.Warn(fleetWarning)
	}

	group, ctx := errgroup.WithContext(ctx)
	stats := cache.Stats()
	ready := []slog.Attr{
		slog.String("dir", f.dir), slog.Int64("entries", stats.NumItems),
		slog.String("capacity", formatBytes(stats.Capacity)), slog.String("max_value", formatBytes(cache.MaxValueBytes())),
	}
	if config != nil {
		ready = append(ready, slog.String("namespace", config.Namespace))
	}
	metrics := newMetrics(svc)
	if proxyListener != nil {
		handler := &proxy.Handler{Transport: svc.transport, Origin: origin, MaxBody: int64(f.maxBody), Log: log}
		if adminListener != nil {
			handler.Observers = append(handler.Observers, newRequestMetrics(metrics).observe)
		}
		if front.accessLog != nil {
			handler.Observers = append(handler.Observers, front.accessLog.Write)
		}
		front.reloadOnHangUp(ctx, log)
		f.start(ctx, group, proxyListener, front.certificate, handler, log)
		ready = append(ready, slog.String("proxy", front.scheme()+"://"+proxyListener.Addr().String()))
	}
	if adminListener != nil {
		api := &admin.Handler{
			Cache: cache, Fleet: svc.node, Proxy: svc.transport, TTL: f.ttl.value(), Token: token,
			Metrics: promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}), Log: log,
		}
		f.start(ctx, group, adminListener, nil, api, log)
		ready = append(ready, slog.String("admin", "http://"+adminListener.Addr().String()))
	}
	log.LogAttrs(ctx, slog.LevelInfo, "serving", ready...)
	<-ctx.Done()
	log.Info("draining", "cause", context.Cause(ctx))
	return group.Wait()
}

// openService opens the cache: in front of origin unless that is nil, and as a node of a fleet unless config is nil.
func (f *serveFlags) openService(origin *proxy.Origin, opts *readthrough.Options, config *fleet.Config) (svc service, err error) {
	joinFleet := func(dir string, store readthrough.Store, opts *readthrough.Options) (httpcache.Cache, error) {
		node, err := fleet.Open(dir, store, opts, *config)
		svc.node = node
		return node, err
	}
	switch {
	case origin != nil:
		gateway := f.gatewayOptions(opts)
		gateway.IgnoreCookies, gateway.Vary = f.front.ignoreCookies, origin.Vary()
		if config != nil {
			gateway.OpenCache = joinFleet
		}
		svc.transport, err = httpcache.Open(f.dir, origin, gateway)
		if err == nil {
			svc.cache = svc.transport.Cache()
		}
	case config != nil:
		svc.cache, err = joinFleet(f.dir, nil, opts)
	default:
		svc.cache, err = readthrough.Open(f.dir, nil, opts)
	}
	return svc, err
}

// start serves l in group until ctx ends, and then drains it. With a certificate it serves TLS.
func (f *serveFlags) start(ctx context.Context, group *errgroup.Group, l net.Listener, cert *certificate, handler http.Handler, log *slog.Logger) {
	s := server.New(handler, f.clientTimeout.value(), log)
	group.Go(func() error {
		if cert != nil {
			return s.ServeTLS(l, cert.get)
		}
		return s.Serve(l)
	})
	group.Go(func() error {
		<-ctx.Done()
		drainCtx, cancel := context.WithTimeout(context.Background(), f.drainTimeout.value())
		defer cancel()
		if err := s.Drain(drainCtx); err != nil {
			log.Warn("cut off the requests that outlasted --drain-timeout", "address", l.Addr().String())
		}
		return nil
	})
}

// listen listens on address. Unless anywhere is set, that must be on loopback.
func listen(address string, anywhere bool) (net.Listener, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, fmt.Errorf("%q is not HOST:PORT", address)
	}
	addr, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, err
	}
	if !anywhere && !addr.IP.IsLoopback() {
		return nil, fmt.Errorf("%s is not a loopback address, so it needs a token: set %s or --admin-token-file", address, tokenVariable)
	}
	return net.Listen("tcp", addr.String())
}

// adminToken returns the token, or "" if none is set. It is never a flag's value, which every user could read.
func (f *serveFlags) adminToken() (string, error) {
	const maxTokenBytes = 4096
	text, source := os.Getenv(tokenVariable), tokenVariable
	if f.tokenFile != "" {
		file, err := os.Open(f.tokenFile)
		if err != nil {
			return "", fmt.Errorf("--admin-token-file: %w", err)
		}
		defer file.Close()
		data, err := io.ReadAll(io.LimitReader(file, maxTokenBytes+1))
		if err != nil {
			return "", fmt.Errorf("--admin-token-file: %w", err)
		}
		text, source = string(data), f.tokenFile
	} else if text == "" {
		return "", nil
	}
	token := strings.TrimSpace(strings.TrimPrefix(text, "\ufeff"))
	if token == "" || len(text) > maxTokenBytes || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("the admin token in %s must be one word of 1 to %d printable ASCII characters", source, maxTokenBytes)
	}
	return token, nil
}
