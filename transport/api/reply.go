package api

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

type reply struct {
	status int
	// body is text if it is a string, nothing if it is nil, and otherwise JSON.
	body any
	// warning says what of the request had no effect.
	warning string
}

func text(status int, format string, args ...any) reply {
	return reply{status: status, body: fmt.Sprintf(format, args...)}
}

func (p reply) send(w http.ResponseWriter, r *http.Request) {
	var body []byte
	if message, isText := p.body.(string); isText {
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		body = []byte(message + "\n")
	} else if p.body != nil {
		var err error
		if body, err = json.Marshal(p.body); err != nil {
			text(http.StatusInternalServerError, "cannot encode the reply: %s", err).send(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
	}
	if p.warning != "" {
		w.Header().Set("Warning", "299 pgha "+strconv.Quote(p.warning))
	}
	if r.Method == http.MethodOptions {
		body = nil
	}
	if body != nil {
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	}
	w.WriteHeader(p.status)
	_, _ = w.Write(body) // a checker may hang up at the status line
}

func allowed(name string, readable bool) string {
	methods := slices.Sorted(maps.Keys(writes[name]))
	if readable {
		methods = append([]string{http.MethodGet, http.MethodHead, http.MethodOptions}, methods...)
	}
	return strings.Join(methods, ", ")
}
