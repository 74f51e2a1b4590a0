package main

import (
	"strings"
	"testing"
	"time"
)

func TestHelpAfterAnArgument(t *testing.T) { wantRun(t, "leave b --help", 0, "--yes", "") }

func TestTimes(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for text, want := range map[string]string{
		"2030-01-31T03:00:00+01:00": "2030-01-31T02:00:00Z",
		"2030-01-31 03:00 +0100":    "2030-01-31T02:00:00Z",
		"2030-01-31 03:00:00+01":    "2030-01-31T02:00:00Z",
		"2030-01-31 03:00:00 UTC":   "2030-01-31T03:00:00Z",
		"2030-01-31T03:00:00":       "has no zone",
		"2030-01-31 03:00":          "has no zone",
		"2030-01-31 03:00 CET":      "is not a time",
		"2029-01-31T03:00:00Z":      "in the past",
	} {
		at, err := parseFuture(text, now)
		got := at.UTC().Format(time.RFC3339)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}
