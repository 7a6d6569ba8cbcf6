package controller

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"math"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"spoofgate/internal/admission"
	"spoofgate/internal/api"
	"spoofgate/internal/auditlog"
	"spoofgate/internal/config"
)

// Limits on connections. A stranger has not shown a token, or a known datapath ID.
const (
	restStrangers = 256
	restPerToken  = 128
	// switchStrangers come on top of one for each switch, since all may connect at once.
	switchStrangers = 64
)

var (
	mDenied        = counter("api_refusals", "Requests without a valid token (401), or beyond its role or prefixes (403).", "status")
	mEvicted       = counter("connections_evicted", "Connections that were closed to make room for newer ones.", "listener")
	mAuditFailures = counter("audit_failures", "Entries that could not be written to api.audit_log.")
)

// access is who may reach the daemon: its certificates and tokens, and the audit
// log. Any goroutine may use it.
type access struct {
	log *zap.Logger
	// audit also takes entries from parts of the daemon that invoke by themselves.
	audit          *auditlog.Log
	tokens         *api.Access
	rest, openflow door
	switches       atomic.Int64
}

// door is what one listener has for itself.
type door struct {
	tls     atomic.Pointer[tls.Config]
	evicted atomic.Uint64
}

func (d *door) guard(l net.Listener, strangers, perName int) net.Listener {
	return admission.New(l, admission.Options{Strangers: strangers, PerName: perName, TLS: d.tls.Load, Evicted: &d.evicted})
}

func newAccess(cfg *config.Config, log *zap.Logger) (*access, error) {
	a := &access{log: log.Named("api"), audit: auditlog.New(log.Named("audit"))}
	a.tokens = api.NewAccess(a.audit)
	return a, a.update(cfg)
}

// update applies the tokens to all later requests, and the tls sections to all
// later connections. If it fails, it has changed nothing.
func (a *access) update(cfg *config.Config) error {
	if err := a.audit.SetFile(cfg.API.AuditLog); err != nil {
		return fmt.Errorf("api.audit_log: %w", err)
	}
	a.tokens.Configure(cfg)
	a.rest.tls.Store(serverTLS(cfg.API.TLS, a.log))
	a.openflow.tls.Store(serverTLS(cfg.OpenFlowTLS, a.log))
	a.switches.Store(int64(len(cfg.AS.Switches)))
	return nil
}

// guardSwitches returns the listener to give to the switch manager.
func (a *access) guardSwitches(l net.Listener) net.Listener {
	// The manager admits only one connection for each switch, so they need no limit here.
	return switchListener{a.openflow.guard(l, switchStrangers+int(a.switches.Load()), math.MaxInt)}
}

type switchListener struct{ net.Listener }

func (l switchListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return switchConn{conn}, nil
}

type switchConn struct{ net.Conn }

// Admitted is called by the manager once it knows the switch.
func (c switchConn) Admitted() { admission.Admit(c.Conn, "switch") }

// Close skips TLS's farewell, which would wait for a switch that does not read.
func (c switchConn) Close() error {
	if secured, ok := c.Conn.(*tls.Conn); ok {
		return secured.NetConn().Close()
	}
	return c.Conn.Close()
}

// serveREST serves the API until ctx ends. page is the web page, or nil.
func (a *access) serveREST(ctx context.Context, l net.Listener, s api.Service, metrics, page http.Handler) error {
	defer a.audit.Flush()
	server := &http.Server{
		Handler: api.NewHandler(s, a.tokens, metrics, page), ConnContext: api.ConnContext,
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute,
		MaxHeaderBytes: 32 << 10, ErrorLog: log.New(serverLog{a.log, rate.NewLimiter(rate.Every(time.Second), 20)}, "", 0),
	}
	defer server.Close()
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(a.rest.guard(l, restStrangers, restPerToken)); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serving the API: %w", err)
	}
	return nil
}

// serverLog rations the HTTP server's complaints, since any stranger can cause one.
type serverLog struct {
	log   *zap.Logger
	limit *rate.Limiter
}

func (l serverLog) Write(text []byte) (int, error) {
	if l.limit.Allow() {
		l.log.Warn("a connection failed", zap.String("error", strings.TrimSpace(string(text))))
	}
	return len(text), nil
}

func (a *access) collect(to sink) {
	for status, n := range a.tokens.Refusals() {
		put(to, mDenied, n, strconv.Itoa(status))
	}
	put(to, mEvicted, a.rest.evicted.Load(), "api")
	put(to, mEvicted, a.openflow.evicted.Load(), "openflow")
	put(to, mAuditFailures, a.audit.Failures())
}
