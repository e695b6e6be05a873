package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path"
	"sync/atomic"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough/internal/proxy"
)

// frontFlags are the flags for the side of the proxy that faces its clients.
type frontFlags struct {
	ignoreCookies                []string
	preserveHost, trustForwarded bool
	accessLog, accessLogFormat   string
	certFile, keyFile            string
}

func (f *frontFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringSliceVar(&f.ignoreCookies, "ignore-cookies", nil, "`names` of cookies that make no difference to a response, such as '_ga*,_fbp', or '*' for all")
	flags.BoolVar(&f.preserveHost, "preserve-host", false, "send the origin the client's Host, and cache each host apart")
	flags.BoolVar(&f.trustForwarded, "trust-forwarded", false, "pass on X-Forwarded-Host, -Proto and the like, and cache apart for each value")
	flags.StringVar(&f.accessLog, "access-log", "", "append a line for each request to this `file`, or - for standard output; SIGHUP reopens it")
	flags.StringVar(&f.accessLogFormat, "access-log-format", "combined", "the access log's `format`: combined or json")
	flags.StringVar(&f.certFile, "tls-cert", "", "serve HTTPS and HTTP/2 with the certificate chain in this PEM `file`; SIGHUP reads it again")
	flags.StringVar(&f.keyFile, "tls-key", "", "the PEM `file` with the certificate's private key")
}

// A front holds the files that frontFlags name. Each is nil if it is not used.
type front struct {
	accessLog   *proxy.AccessLog
	certificate *certificate
}

// open checks the flags, applies them to origin and opens their files.
func (f *frontFlags) open(origin *proxy.Origin, log *slog.Logger) (opened front, err error) {
	switch {
	case f.accessLogFormat != "combined" && f.accessLogFormat != "json":
		return opened, fmt.Errorf("--access-log-format is %q, and must be combined or json", f.accessLogFormat)
	case (f.certFile == "") != (f.keyFile == ""):
		return opened, errors.New("give both --tls-cert and --tls-key, or neither")
	case origin == nil && (f.accessLog != "" || f.certFile != "" || f.preserveHost || f.trustForwarded || f.ignoreCookies != nil):
		return opened, errors.New("--access-log, --tls-cert, --preserve-host, --trust-forwarded and --ignore-cookies are for the proxy, so they need --origin")
	case origin == nil:
		return opened, nil
	}
	for _, pattern := range f.ignoreCookies {
		if _, err := path.Match(pattern, ""); err != nil {
			return opened, fmt.Errorf("--ignore-cookies: %q: %w", pattern, err)
		}
	}
	origin.PreserveHost, origin.TrustForwarded = f.preserveHost, f.trustForwarded

	if f.certFile != "" {
		opened.certificate = &certificate{certFile: f.certFile, keyFile: f.keyFile}
		if err := opened.certificate.load(); err != nil {
			return opened, err
		}
	}
	if f.accessLog != "" {
		opened.accessLog, err = proxy.OpenAccessLog(f.accessLog, f.accessLogFormat == "json", log)
		if err != nil {
			return opened, fmt.Errorf("--access-log: %w", err)
		}
	}
	return opened, nil
}

func (f front) scheme() string {
	if f.certificate != nil {
		return "https"
	}
	return "http"
}

func (f front) close() error {
	if f.accessLog == nil {
		return nil
	}
	return f.accessLog.Close()
}

// reloadOnHangUp opens the files again at each SIGHUP, until ctx ends. With no files, the signal ends the process as ever.
func (f front) reloadOnHangUp(ctx context.Context, log *slog.Logger) {
	if f == (front{}) {
		return
	}
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP) // for good, so that a rotation cannot cut a drain short
	go func() {
		for {
			select {
			case <-hangUps:
				f.reload(log)
			case <-ctx.Done():
				return
			}
		}
	}()
}

func (f front) reload(log *slog.Logger) {
	var err error
	if f.accessLog != nil {
		err = f.accessLog.Reopen()
	}
	if f.certificate != nil {
		err = errors.Join(err, f.certificate.load())
	}
	if err != nil {
		log.Error("a file could not be opened again, so the old one stays in use", "error", err)
		return
	}
	log.Info("reopened the files")
}

// A certificate is the one that its files held when they were last read without an error.
type certificate struct {
	certFile, keyFile string
	current           atomic.Pointer[tls.Certificate]
}

func (c *certificate) load() error {
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return fmt.Errorf("--tls-cert %s and --tls-key %s: %w", c.certFile, c.keyFile, err)
	}
	c.current.Store(&pair)
	return nil
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return c.current.Load(), nil
}
