package show

import (
	"fmt"
	"io"

	"github.com/pgha/pgha/ha"
)

// History gives a row for each timeline.
func History(w io.Writer, history []ha.Timeline) {
	rows := [][]string{{"TIMELINE", "BEGAN AT", "TIME", "PRIMARY"}}
	for _, t := range history {
		when := "-"
		if t.Time != nil {
			when = clock(*t.Time)
		}
		rows = append(rows, []string{fmt.Sprint(t.Timeline), t.LSN.String(), when, optional(t.Member, "-")})
	}
	table(w, rows)
}
