package integration

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgha/pgha/integration/internal/lab"
)

// checkTableFits checks that the status table holds the phrases and fits a terminal.
func checkTableFits(t *testing.T, n *lab.Node, phrases ...string) {
	t.Helper()
	table := n.Pgha("status").Succeeds(phrases...).Stdout
	for line := range strings.SplitSeq(table, "\n") {
		if utf8.RuneCountInString(line) > 80 {
			t.Errorf("the status is wider than 80 columns:\n%s", table)
			return
		}
	}
}

func TestStatusAndDSNLeadToThePrimary(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, Settings: synchronous()})
	n1, n2, witness := trio(c)
	checkTableFits(t, witness, "primary", syncStandby, "witness")
	// Scripts iterate over these lists, so they are never null.
	var lists struct {
		Scheduled json.RawMessage
		Members   []map[string]json.RawMessage
	}
	must(t, json.Unmarshal([]byte(witness.Pgha("status", "--format", "json").Succeeds().Stdout), &lists))
	expect(t, "scheduled", string(lists.Scheduled), "[]")
	for _, member := range lists.Members {
		expect(t, "pending_restart", string(member["pending_restart"]), "[]")
	}

	dsn := strings.TrimSpace(witness.Pgha("dsn").Succeeds(n1.Addr, n2.Addr, "target_session_attrs=read-write").Stdout)
	expect(t, "the witness is in "+dsn, strings.Contains(dsn, witness.Addr), false)
	for _, primary := range []*lab.Node{n2, n1} {
		switchTo(primary)
		c.WaitHealthy()
		conn, err := pgconn.Connect(t.Context(), dsn+" user=postgres dbname=postgres")
		must(t, err)
		expect(t, "server", conn.Conn().RemoteAddr().String(), fmt.Sprintf("%s:%d", primary.Addr, lab.PostgresPort))
		must(t, conn.Close(t.Context()))
	}
}
