package metrics

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const (
	alertsFile     = "../../../../scripts/monitoring/alerts.yml"
	alertTestsFile = "../../../../scripts/monitoring/alerts_test.yml"
	dashboardFile  = "../../../../scripts/monitoring/dashboard.json"
	manualFile     = "../../../../docs/monitoring.md"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

// matches returns the first group of each match.
func matches(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func promtool(t *testing.T, input string, args ...string) (string, error) {
	t.Helper()
	path, err := exec.LookPath("promtool")
	if err != nil && os.Getenv("CI") != "true" {
		t.Skipf("%v (try `make test`)", err)
	}
	must(t, err)
	cmd := exec.CommandContext(t.Context(), path, args...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func promtoolPasses(t *testing.T, args ...string) {
	t.Helper()
	if out, err := promtool(t, "", args...); err != nil {
		t.Fatalf("promtool %q: %v\n%s", args, err, out)
	}
}

// alerts returns the text of each rule, which starts with its name.
func alerts(t *testing.T) []string {
	t.Helper()
	return strings.Split(read(t, alertsFile), "- alert: ")[1:]
}

// checkNames fails if a query names a metric that pgha does not export.
func checkNames(t *testing.T, query string) {
	t.Helper()
	// Labels, ranges, functions and operators go. The words that are left are metrics.
	rest := regexp.MustCompile(`\{[^}]*\}|\[[^]]*\]|\b(by|on|ignoring|group_left) \([^)]*\)`).ReplaceAllString(query, " ")
	rest = regexp.MustCompile(`\b(and|or|unless|offset|Inf)\b`).ReplaceAllString(rest, "+")
	rest = regexp.MustCompile(`\w+ *\(`).ReplaceAllString(rest, "(")
	names := matches(`\b([a-zA-Z_:][\w:]*)`, rest)
	if len(names) == 0 {
		t.Errorf("no metric in %q", query)
	}
	for _, name := range names {
		// Prometheus makes up itself.
		if name != "up" && !slices.ContainsFunc(families(), func(f family) bool { return f.name == name }) {
			t.Errorf("pgha exports no %s, which is in %q", name, query)
		}
	}
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	promtoolPasses(t, "check", "rules", alertsFile)
	promtoolPasses(t, "test", "rules", alertTestsFile)
}

func TestEveryAlertIsTestedAndNamesTheNextCommand(t *testing.T) {
	tests := read(t, alertTestsFile)
	for _, rule := range alerts(t) {
		name, _, _ := strings.Cut(rule, "\n")
		checkNames(t, matches(`(?s)expr: \|?(.*?)\n +(for|labels):`, rule)[0])
		if !strings.Contains(tests, fmt.Sprintf("alertname=%q", name)) {
			t.Errorf("%s fires in no test", name)
		}
		if len(matches("next: .*(`pgha )", rule)) != 1 {
			t.Errorf("%s names no command in the annotation next", name)
		}
	}
}

func TestDashboardQueriesParseAndNameOurMetrics(t *testing.T) {
	var dashboard struct {
		Templating struct{ List []struct{ Query string } }
		Panels     []struct {
			Title      string
			Datasource struct{ UID string }
			Targets    []struct{ Expr string }
		}
	}
	must(t, json.Unmarshal([]byte(read(t, dashboardFile)), &dashboard))
	var queries []string
	for _, variable := range dashboard.Templating.List {
		queries = append(queries, matches(`^label_values\((.*), \w+\)$`, variable.Query)...)
	}
	for _, panel := range dashboard.Panels {
		if panel.Datasource.UID != "${datasource}" || len(panel.Targets) == 0 {
			t.Errorf("the panel %q does not query the chosen data source", panel.Title)
		}
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
			if len(matches(`\b(pgha|patroni)_`, target.Expr)) != strings.Count(target.Expr, `{job=~"$job", scope="$cluster"`) {
				t.Errorf("the panel %q mixes clusters", panel.Title)
			}
		}
	}
	if len(dashboard.Panels) == 0 {
		t.Fatal("there is no panel")
	}

	// promtool parses queries only as rules.
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, query := range queries {
		checkNames(t, query)
		rules += fmt.Sprintf("  - {record: query%d, expr: %q}\n", i, strings.ReplaceAll(query, "$__rate_interval", "1m"))
	}
	file := filepath.Join(t.TempDir(), "rules.yml")
	must(t, os.WriteFile(file, []byte(rules), 0o600))
	promtoolPasses(t, "check", "rules", file)
}

func TestTheManualListsEveryMetricAndAlert(t *testing.T) {
	manual := read(t, manualFile)
	same := func(listed, real []string) {
		t.Helper()
		slices.Sort(listed)
		if slices.Sort(real); !slices.Equal(listed, real) {
			t.Errorf("the manual lists\n%q, and there are\n%q", listed, real)
		}
	}
	var names []string
	for _, f := range families() {
		if names = append(names, f.name); len(f.labels) > 0 {
			names[len(names)-1] += "{" + strings.Join(f.labels, ",") + "}"
		}
	}
	firstColumns := strings.Join(matches(`(?m)^\| ([^|]*)`, manual), "")
	same(matches("`((?:pgha|patroni)_[^`]*)`", firstColumns), names)
	same(matches("`(Pgha[^`]*)`", firstColumns), matches(`- alert: (\w+)`, read(t, alertsFile)))
}
