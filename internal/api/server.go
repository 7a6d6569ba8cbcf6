package api

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"spoofgate/apps/base"
	"spoofgate/internal/config"
)

// Service is the daemon as the API sees it. Errors that are the caller's fault
// wrap one of base's.
type Service interface {
	Status(context.Context) (Status, error)
	// Waiting lists what the daemon still waits for before it is ready.
	Waiting(context.Context) ([]string, error)
	Invocations(context.Context) (Invocations, error)
	Invocation(ctx context.Context, id string) (Invocation, error)
	Invoke(context.Context, InvocationRequest) (inv Invocation, renewed bool, err error)
	Promote(ctx context.Context, id string) (Invocation, error)
	// Revoke returns nil if the invocation was revoked before and has drained.
	Revoke(ctx context.Context, id string) (*Invocation, error)
	Alert(context.Context, AlertChange) (AlertResult, error)
	RotateKey(context.Context) (Key, error)
	Marks(context.Context, Page) (Marks, error)
	Routes(context.Context, Page) (Routes, error)
	SAV(context.Context, Page) (SAV, error)
	Nftables(context.Context) (Ruleset, error)
	Tree(context.Context) (Tree, error)
	Suspects(context.Context, Page) (Suspects, error)
	RouteAlarms(context.Context, Period) (RouteAlarms, error)
	History(context.Context, HistoryQuery) (History, error)
	Traces(context.Context) (Traces, error)
	Explain(context.Context, Question) (Explanation, error)
	Reload(context.Context) (Reloaded, error)
}

const maxBody = 16 << 10

type reply[T any] struct {
	Status int
	Body   T
}

type byID struct {
	ID string `path:"id" maxLength:"64"`
}

// httpError also gives the audit entry its reason, unless that may quote the caller.
func httpError(ctx context.Context, err error) error {
	if !errors.Is(err, base.ErrInvalid) && !errors.Is(err, base.ErrNotFound) {
		visitOf(ctx).entry.Reason = err.Error()
	}
	var rate *base.RateError
	switch {
	case errors.As(err, &rate):
		return huma.ErrorWithHeaders(huma.Error429TooManyRequests(err.Error()), http.Header{"Retry-After": {fmt.Sprint(math.Ceil(rate.Wait.Seconds()))}})
	case errors.Is(err, base.ErrInvalid):
		return huma.Error422UnprocessableEntity(err.Error())
	case errors.Is(err, errForbidden):
		return huma.Error403Forbidden(err.Error())
	case errors.Is(err, base.ErrNotFound):
		return huma.Error404NotFound(err.Error())
	case errors.Is(err, base.ErrConflict):
		return huma.Error409Conflict(err.Error())
	}
	return huma.Error503ServiceUnavailable(err.Error())
}

// routes is the API, and who may use each of its patterns.
type routes struct {
	huma.API
	rules map[string]rule
}

const metricsAction = "metrics"

func (a routes) operation(route string, roles []config.Role, id, summary string) huma.Operation {
	a.rules[route] = rule{id, roles}
	method, path, _ := strings.Cut(route, " ")
	return huma.Operation{
		Method: method, Path: path, OperationID: id, Summary: summary, MaxBodyBytes: maxBody, DefaultStatus: http.StatusOK,
		Description: fmt.Sprint("Roles: ", strings.Trim(fmt.Sprint(roles), "[]"), "."),
		Security:    []map[string][]string{{"bearer": {}}},
	}
}

// handle registers a route that answers 200 or fails.
func handle[In, Out any](a huma.API, op huma.Operation, serve func(context.Context, In) (Out, error)) {
	huma.Register(a, op, func(ctx context.Context, in *In) (*reply[Out], error) {
		out, err := serve(ctx, *in)
		if err != nil {
			return nil, httpError(ctx, err)
		}
		return &reply[Out]{http.StatusOK, out}, nil
	})
}

func plain[Out any](serve func(context.Context) (Out, error)) func(context.Context, struct{}) (Out, error) {
	return func(ctx context.Context, _ struct{}) (Out, error) { return serve(ctx) }
}

func withID[Out any](serve func(context.Context, string) (Out, error)) func(context.Context, byID) (Out, error) {
	return func(ctx context.Context, in byID) (Out, error) { return serve(ctx, in.ID) }
}

// NewHandler serves the API to those whom access lets in. page, unless it is nil, is
// served to anyone at / and under /ui/.
func NewHandler(service Service, access *Access, metrics, page http.Handler) http.Handler {
	mux, s := http.NewServeMux(), restricted{service}
	cfg := huma.DefaultConfig("spoofgate", "1")
	cfg.DocsPath, cfg.SchemasPath, cfg.CreateHooks = "", "", nil // no page that loads outside scripts, no $schema fields
	cfg.Components.SecuritySchemes = map[string]*huma.SecurityScheme{"bearer": {Type: "http", Scheme: "bearer"}}
	a := routes{humago.New(mux, cfg), map[string]rule{"GET /metrics": {metricsAction, readers}, "GET /openapi.json": {}}}

	handle(a, a.operation("GET /v1/whoami", allTokens, "whoami", "Show the name, role and prefixes of the token"), plain(s.whoami))
	handle(a, a.operation("GET /v1/status", readers, "status", "Show switches, neighbours, invocations and counters"), plain(s.Status))
	handle(a, a.operation("GET /v1/invocations", allTokens, "list-invocations", "List invocations"), plain(s.Invocations))
	handle(a, a.operation("GET /v1/invocations/{id}", allTokens, "get-invocation", "Show one invocation"), withID(s.Invocation))
	handle(a, a.operation("POST /v1/invocations/{id}/promote", invokers, "promote", "Make a monitoring invocation enforce"), withID(s.Promote))
	handle(a, a.operation("POST /v1/key/rotate", admins, "rotate-key", "Change the mark key"), plain(s.RotateKey))
	handle(a, a.operation("POST /v1/reload", admins, "reload", "Read the configuration file again"), plain(s.Reload))
	handle(a, a.operation("GET /v1/marks", admins, "marks", "Show the filtering table"), s.Marks)
	handle(a, a.operation("GET /v1/routes", readers, "routes", "Show the routing table"), s.Routes)
	handle(a, a.operation("GET /v1/sav", readers, "sav", "Show the source address validation table"), s.SAV)
	handle(a, a.operation("GET /v1/sav/nftables", readers, "nftables", "Export that table for nftables"), plain(s.Nftables))
	handle(a, a.operation("GET /v1/save/tree", readers, "tree", "Show SAVE's incoming tree"), plain(s.Tree))
	handle(a, a.operation("GET /v1/suspects", readers, "suspects", "List the routes that the guard doubts or rejects"), s.Suspects)
	handle(a, a.operation("GET /v1/alarms", readers, "alarms", "List the latest alarms about routes"), s.RouteAlarms)
	handle(a, a.operation("GET /v1/history", readers, "history", "Show the paths to a prefix at a time, and what changed"), s.History)
	handle(a, a.operation("GET /v1/traces", readers, "traces", "List the routes to our prefixes that iTrace has seen"), plain(s.Traces))
	handle(a, a.operation("GET /v1/explain", readers, "explain", "Say what the filter does with a packet"), s.Explain)

	invoke := a.operation("POST /v1/invocations", invokers, "invoke", "Start filtering (201), or renew the prefix's invocation (200)")
	invoke.DefaultStatus = http.StatusCreated
	huma.Register(a, invoke, func(ctx context.Context, in *struct{ Body InvocationRequest }) (*reply[Invocation], error) {
		inv, renewed, err := s.Invoke(ctx, in.Body)
		if err != nil {
			return nil, httpError(ctx, err)
		}
		return &reply[Invocation]{map[bool]int{false: http.StatusCreated, true: http.StatusOK}[renewed], inv}, nil
	})
	revoke := a.operation("DELETE /v1/invocations/{id}", invokers, "revoke", "Revoke an invocation (204 if it was revoked before and has drained)")
	huma.Register(a, revoke, func(ctx context.Context, in *byID) (*reply[*Invocation], error) {
		inv, err := s.Revoke(ctx, in.ID)
		if err != nil {
			return nil, httpError(ctx, err)
		}
		return &reply[*Invocation]{map[bool]int{false: http.StatusOK, true: http.StatusNoContent}[inv == nil], inv}, nil
	})
	a.handleAlerts(s)

	mux.Handle("GET /metrics", metrics)
	open := map[string]http.Handler{"GET /healthz": probe(s, false), "GET /readyz": probe(s, true)}
	if page != nil {
		open["GET /{$}"], open["GET /ui/"] = page, page
	}
	for pattern, handler := range open {
		mux.Handle(pattern, handler)
		a.rules[pattern] = rule{}
	}
	return access.guard(mux, a.rules)
}

// probe answers 200 if the daemon's loop responds and, for readiness, waits for nothing.
func probe(s Service, readiness bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), 10*time.Second)
		defer cancel()
		switch waiting, err := s.Waiting(ctx); {
		case err != nil:
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		case readiness && len(waiting) > 0:
			http.Error(w, strings.Join(waiting, "\n"), http.StatusServiceUnavailable)
		default:
			fmt.Fprintln(w, "ok")
		}
	}
}
