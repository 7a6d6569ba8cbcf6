package api

import (
	"net/http"

	"go.uber.org/zap"

	"spoofgate/internal/auditlog"
	"spoofgate/internal/config"
)

// Handler serves the API with one admin token and open metrics.
func Handler(s Service, token string, metrics http.Handler) http.Handler {
	access := NewAccess(auditlog.New(zap.NewNop()))
	access.Configure(&config.Config{Token: token, API: config.API{OpenMetrics: true}})
	return NewHandler(s, access, metrics, nil)
}
