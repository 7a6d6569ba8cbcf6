package config

import (
	"encoding/hex"
	"errors"
	"math"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
)

// Role says what a token may do.
type Role string

// The roles.
const (
	Admin  Role = "admin"
	Read   Role = "read"
	Invoke Role = "invoke"
)

// Token is a bearer token of the REST API. Secret is the content of File.
type Token struct {
	Name, File, Secret string
	Role               Role
	// Prefixes are the scope of the role Invoke.
	Prefixes []netip.Prefix
}

// API describes the REST API.
type API struct {
	Listen, TokenFile string
	// Tokens are those beside TokenFile's.
	Tokens []Token
	// TLS is nil for plain HTTP.
	TLS                   *TLS
	AuditLog              string
	OpenMetrics, Insecure bool
}

// AllTokens returns the admin token of api.token_file, and the others.
func (c *Config) AllTokens() []Token {
	return append([]Token{{Name: string(Admin), File: c.API.TokenFile, Secret: c.Token, Role: Admin}}, c.API.Tokens...)
}

func offLoopback(listen string) bool {
	a, err := netip.ParseAddrPort(listen)
	return err == nil && !a.Addr().Unmap().IsLoopback()
}

// exposure reads a section's key insecure. Unless that is set, it warns of a
// listener that is neither protected nor on loopback.
func exposure(o object, listen string, protected bool, risk, cure string) (insecure bool) {
	if insecure = or(o.get("insecure"), false, boolean); !insecure && !protected && offLoopback(listen) {
		o.get("listen").warn("%s is not loopback, and %s; %s, or accept this with `%s.insecure: true`", listen, risk, cure, o.key)
	}
	return insecure
}

func (r *reader) readOpenFlow(at node) {
	o, c := at.object("", "listen", "flow_budget", "tls", "insecure"), r.cfg
	c.FlowBudget = or(o.get("flow_budget"), 0, number(0, math.MaxInt32))
	c.OpenFlow = or(o.get("listen"), "127.0.0.1:6653", func(s string) (string, error) {
		path, unix := strings.CutPrefix(s, "unix:")
		if !unix {
			return tcpAddress(strings.TrimPrefix(s, "tcp:"))
		}
		if path == "" || len(r.path(path)) > 107 {
			return "", errors.New("the path of a socket must have 1 to 107 bytes")
		}
		return "unix:" + r.path(path), nil
	})
	files := []string{"cert_file", "key_file", "ca_file"}
	if c.OpenFlowTLS = r.readTLS(o, files, files...); c.OpenFlowTLS != nil && strings.HasPrefix(c.OpenFlow, "unix:") {
		o.get("tls").fail("Open vSwitch speaks no TLS on a unix socket; listen on ADDRESS:PORT")
	}
	c.OpenFlowInsecure = exposure(o, c.OpenFlow, c.OpenFlowTLS != nil, "whoever reaches it can pose as a switch and read the marks", "set openflow.tls")
}

func (r *reader) readAPI(at node) {
	o, c := at.object("", "listen", "token_file", "tokens", "tls", "audit_log", "open_metrics", "insecure"), r.cfg
	a, files := &c.API, []string{"cert_file", "key_file"}
	if a.Listen = or(o.get("listen"), DefaultAPI, tcpAddress); a.Listen == c.OpenFlow {
		o.get("listen").fail("%s is also where OpenFlow listens", a.Listen)
	}
	a.TokenFile, c.Token = r.readToken(o.get("token_file"), "spoofgate.token")
	for _, item := range o.get("tokens").list() {
		r.readNamedToken(item)
	}
	a.TLS = r.readTLS(o, files, files...)
	a.OpenMetrics = or(o.get("open_metrics"), !offLoopback(a.Listen) || a.TLS == nil && len(a.Tokens) == 0, boolean)
	risk := "tokens travel in clear text"
	if a.OpenMetrics {
		risk += " and anyone can read /metrics"
	}
	a.Insecure = exposure(o, a.Listen, a.TLS != nil, risk, "set api.tls")
	if name, ok := value(o.get("audit_log"), "", text); ok {
		a.AuditLog = r.path(name)
	}
}

// readToken reads a token that must differ from the key, and from the tokens before it.
func (r *reader) readToken(at node, fallback string) (path, token string) {
	if path, token = secret(at, fallback, "keygen --token", ReadToken); token == "" {
		return path, token
	}
	if strings.EqualFold(token, hex.EncodeToString(r.cfg.Base.Key)) {
		at.fail("the token is the AS's key; make another with `spoofgate keygen --token`")
	}
	for _, other := range r.cfg.AllTokens() {
		if other.Secret == token {
			at.fail("this is also the token of %q; make another with `spoofgate keygen --token`", other.Name)
		}
	}
	return path, token
}

func (r *reader) readNamedToken(item node) {
	o := item.object("token", "name", "file", "role", "prefixes")
	t := Token{Name: or(o.need("name"), "", name), Role: Role(or(o.need("role"), "", oneOf(string(Read), string(Admin), string(Invoke))))}
	if slices.ContainsFunc(r.cfg.AllTokens(), func(other Token) bool { return other.Name == t.Name && t.Name != "" }) {
		o.get("name").fail("another token has this name; that of api.token_file is %q", Admin)
	}
	t.File, t.Secret = r.readToken(o.need("file"), "")
	switch t.Role {
	case Invoke:
		for _, at := range o.needList("prefixes") {
			p, ok := value(at, netip.Prefix{}, ParsePrefix)
			if t.Prefixes = append(t.Prefixes, p); ok && !slices.ContainsFunc(r.cfg.AS.Prefixes, p.Overlaps) {
				at.warn("%s is in none of our prefixes, so it cannot be invoked", p)
			}
		}
	case Admin, Read:
		o.refuse("only the role invoke is limited to prefixes", "prefixes")
	}
	r.cfg.API.Tokens = append(r.cfg.API.Tokens, t)
}

// checkAuditLog keeps the audit log from being appended to a file that has another job.
func (r *reader) checkAuditLog(at node) {
	c := r.cfg
	taken := []string{r.path(filepath.Base(r.file)), c.KeyFile, c.State.File, c.Forensics.File}
	for _, t := range c.AllTokens() {
		taken = append(taken, t.File)
	}
	if c.API.AuditLog != "" && slices.Contains(taken, c.API.AuditLog) {
		at.fail("audit_log: %s has another use in this configuration", c.API.AuditLog)
	}
}

func (c *Config) addEffectiveAccess(e *Effective) {
	a := c.API
	e.OpenFlow = map[string]any{"listen": c.OpenFlow, "flow_budget": c.FlowBudget, "insecure": c.OpenFlowInsecure}
	e.API = map[string]any{
		"listen": a.Listen, "token_file": a.TokenFile, "open_metrics": a.OpenMetrics, "insecure": a.Insecure,
		"tokens": each(a.Tokens, func(t Token) map[string]any {
			entry := map[string]any{"name": t.Name, "file": t.File, "role": string(t.Role)}
			if t.Role == Invoke {
				entry["prefixes"] = texts(t.Prefixes)
			}
			return entry
		}),
	}
	if a.AuditLog != "" {
		e.API["audit_log"] = a.AuditLog
	}
	a.TLS.addEffective(e.API)
	c.OpenFlowTLS.addEffective(e.OpenFlow)
}
