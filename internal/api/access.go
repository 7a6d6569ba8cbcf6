package api

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"spoofgate/internal/admission"
	"spoofgate/internal/auditlog"
	"spoofgate/internal/config"
)

// Identity is what a token stands for.
type Identity struct {
	Name     string   `json:"name"`
	Role     string   `json:"role" enum:"admin,read,invoke"`
	Prefixes []string `json:"prefixes" doc:"What the role invoke is limited to."`
}

// Access decides who may call what, and records it. Its methods are safe for concurrent use.
type Access struct {
	audit *auditlog.Log

	mu sync.Mutex // guards the rest
	// callers are found by the hash of their token, so a lookup's time tells nothing about one.
	callers     map[[sha256.Size]byte]*caller
	openMetrics bool
	refusals    map[int]uint64
}

// caller is the holder of a token.
type caller struct {
	config.Token
	// share is nil unless the role is invoke.
	share *share
	// notifying is full while one of its notifications is read and followed.
	notifying chan struct{}
}

// NewAccess returns an Access that knows no token yet.
func NewAccess(audit *auditlog.Log) *Access {
	return &Access{audit: audit, refusals: map[int]uint64{http.StatusUnauthorized: 0, http.StatusForbidden: 0}}
}

// Configure replaces the tokens. One that keeps its name keeps what it has spent of its share.
func (a *Access) Configure(cfg *config.Config) {
	a.mu.Lock()
	defer a.mu.Unlock()
	shares := map[string]*share{}
	for _, c := range a.callers {
		shares[c.Name] = c.share
	}
	a.callers, a.openMetrics = map[[sha256.Size]byte]*caller{}, cfg.API.OpenMetrics
	for _, t := range cfg.AllTokens() {
		c := &caller{Token: t, notifying: make(chan struct{}, 1)}
		if t.Role == config.Invoke {
			c.share = newShare(cfg, shares[t.Name])
		}
		if t.Secret != "" {
			a.callers[sha256.Sum256([]byte(t.Secret))] = c
		}
	}
}

// Refusals counts the requests that were answered with 401 and with 403.
func (a *Access) Refusals() map[int]uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return maps.Clone(a.refusals)
}

// rule says who may use a route.
type rule struct {
	action string
	// roles is nil for a route that needs no token.
	roles []config.Role
}

var (
	admins    = []config.Role{config.Admin}
	readers   = []config.Role{config.Admin, config.Read}
	invokers  = []config.Role{config.Admin, config.Invoke}
	allTokens = []config.Role{config.Admin, config.Read, config.Invoke}
)

// admit returns the caller, or nil, and the status with which to refuse it, or 0.
func (a *Access) admit(r *http.Request, route rule) (*caller, int) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	hash := sha256.Sum256([]byte(strings.TrimSpace(token)))
	a.mu.Lock()
	defer a.mu.Unlock()
	c := a.callers[hash]
	if !strings.EqualFold(scheme, "Bearer") {
		c = nil
	}
	switch {
	case route.roles == nil, route.action == metricsAction && a.openMetrics:
		return c, 0
	case c == nil:
		return nil, http.StatusUnauthorized
	case !slices.Contains(route.roles, c.Role):
		return c, http.StatusForbidden
	}
	return c, 0
}

// visit is a request on its way through the handlers, which fill in its audit entry.
type visit struct {
	*caller
	entry auditlog.Entry
	// audit takes the further entries of a request that makes several changes.
	audit *auditlog.Log
}

type (
	visitKey struct{}
	connKey  struct{}
)

func visitOf(ctx context.Context) *visit { return ctx.Value(visitKey{}).(*visit) }

// ConnContext is for http.Server. With it, a valid token admits its connection.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

// recorder notes the status of a response.
type recorder struct {
	http.ResponseWriter
	status *int
}

func (r recorder) WriteHeader(status int)      { *r.status = status; r.ResponseWriter.WriteHeader(status) }
func (r recorder) Unwrap() http.ResponseWriter { return r.ResponseWriter }

// guard holds each request against the rule of its pattern. One without a rule is for admins.
func (a *Access) guard(mux *http.ServeMux, rules map[string]rule) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, pattern := mux.Handler(r)
		route, known := rules[pattern]
		if pattern == "" { // the answer is 404 or 405
			route.roles = allTokens
		} else if !known {
			route.roles = admins
		}
		c, refusal := a.admit(r, route)
		v := &visit{c, auditlog.Entry{From: r.RemoteAddr, Action: route.action, Status: http.StatusOK}, a.audit}
		if c != nil {
			conn, _ := r.Context().Value(connKey{}).(net.Conn)
			admission.Admit(conn, c.Name)
			v.entry.Who = c.Name
		}
		if r.ContentLength != 0 && (c == nil || refusal != 0) { // do not wait for a body that nobody will read
			w.Header().Set("Connection", "close")
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second))
		}
		defer a.record(&v.entry, known && !strings.HasPrefix(pattern, "GET "))
		if w = (recorder{w, &v.entry.Status}); refusal != 0 {
			refuse(w, refusal, c)
			return
		}
		// curl -d labels any body as a form.
		if r.Header.Get("Content-Type") == "application/x-www-form-urlencoded" {
			r.Header.Set("Content-Type", "application/json")
		}
		mux.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), visitKey{}, v)))
	})
}

func refuse(w http.ResponseWriter, status int, c *caller) {
	detail := "the bearer token is missing or wrong; it is the content of api.token_file, or of a file under api.tokens"
	if c != nil {
		detail = fmt.Sprintf("token %q has the role %s, which may not do this", c.Name, c.Role)
	} else {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(huma.ErrorModel{Title: http.StatusText(status), Status: status, Detail: detail})
}

// record audits every request for a change, and every request that was not allowed.
func (a *Access) record(e *auditlog.Entry, change bool) {
	a.mu.Lock()
	_, denied := a.refusals[e.Status]
	if denied {
		a.refusals[e.Status]++
	}
	a.mu.Unlock()
	if e.Result == "" {
		e.Result = auditlog.Refused
	}
	if change || denied {
		a.audit.Record(*e)
	}
}
