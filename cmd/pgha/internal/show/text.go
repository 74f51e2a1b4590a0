// Package show words the agent's answers for a terminal of 80 columns.
package show

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"
	"unicode/utf8"
)

const width = 79

// paragraph wraps text after a label. A command in backquotes stays on one line, for pasting.
func paragraph(w io.Writer, label, text string) {
	line, indent := label, strings.Repeat(" ", min(utf8.RuneCountInString(label), 4))
	fresh := true
	for _, word := range words(text) {
		switch {
		case fresh:
			line += word
		case utf8.RuneCountInString(line+" "+word) > width:
			fmt.Fprintln(w, line)
			line = indent + word
		default:
			line += " " + word
		}
		fresh = false
	}
	fmt.Fprintln(w, line)
}

func words(text string) []string {
	var list []string
	quoted := false
	for word := range strings.FieldsSeq(text) {
		if quoted {
			list[len(list)-1] += " " + word
		} else {
			list = append(list, word)
		}
		quoted = quoted != (strings.Count(word, "`")%2 == 1)
	}
	return list
}

func table(w io.Writer, rows [][]string) {
	aligned := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		fmt.Fprintln(aligned, strings.Join(row, "\t"))
	}
	_ = aligned.Flush()
}

// optional formats a value that may be unknown.
func optional[T any](value *T, unknown string) string {
	if value == nil {
		return unknown
	}
	return fmt.Sprint(*value)
}

func clock(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05 MST") }
