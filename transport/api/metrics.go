package api

import (
	"net/http"

	"github.com/pgha/pgha/transport/api/internal/metrics"
)

// Measurement is what one scrape shows.
type Measurement = metrics.Node

// Metrics makes the handler of /metrics. measure must never wait.
func Metrics(measure func() Measurement) http.Handler { return metrics.Handler(measure) }
