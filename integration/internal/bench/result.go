package bench

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A Measure is one kind of figure.
type Measure string

// The measures, with their units.
const (
	Outage           Measure = "outage, s"
	SwitchoverOutage Measure = "outage of a switchover, s"
	RowsLost         Measure = "rows lost"
	Rejoin           Measure = "old primary streams after, s"
	Dirty            Measure = "dirty buffers, MiB"
	Elapsed          Measure = "time, s"
	Memory           Measure = "PSS, MiB"
	CPU              Measure = "CPU, % of a core"
	Throughput       Measure = "transactions a second"
	Share            Measure = "% of the other's"
)

var measures = []Measure{Outage, SwitchoverOutage, RowsLost, Rejoin, Dirty, Elapsed, Memory, CPU, Throughput, Share}

// A Result holds every figure of one event under one system.
type Result struct {
	Event   string                `json:"event"`
	System  string                `json:"system"`
	Samples map[Measure][]float64 `json:"samples"`
}

// Add notes one run's figure.
func (r *Result) Add(measure Measure, value float64) {
	if r.Samples == nil {
		r.Samples = map[Measure][]float64{}
	}
	r.Samples[measure] = append(r.Samples[measure], value)
}

// Spread returns the least, the median and the greatest.
func (r Result) Spread(measure Measure) (least, median, most float64) {
	sorted := slices.Sorted(slices.Values(r.Samples[measure]))
	count := len(sorted)
	return sorted[0], (sorted[(count-1)/2] + sorted[count/2]) / 2, sorted[count-1]
}

func (r Result) path(dir string) string {
	return filepath.Join(dir, strings.ReplaceAll(r.Event+" - "+r.System, " ", "_")+".json")
}

// Save replaces the last result of the same event and system.
func (r Result) Save(dir string) error {
	content, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return os.WriteFile(r.path(dir), content, 0o644)
}

// Load fills in the samples that were last saved.
func (r *Result) Load(dir string) error {
	content, err := os.ReadFile(r.path(dir))
	if err != nil {
		return err
	}
	return json.Unmarshal(content, r)
}

// Table words results in Markdown.
func Table(results ...Result) string {
	var text strings.Builder
	text.WriteString("| Event | System | Measure | Samples | Least | Median | Most |\n|---|---|---|---|---|---|---|\n")
	for _, r := range results {
		for _, measure := range measures {
			if count := len(r.Samples[measure]); count > 0 {
				least, median, most := r.Spread(measure)
				fmt.Fprintf(&text, "| %s | %s | %s | %d | %.2f | %.2f | %.2f |\n", r.Event, r.System, measure, count, least, median, most)
			}
		}
	}
	return text.String()
}
