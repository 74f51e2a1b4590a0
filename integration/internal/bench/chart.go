package bench

import (
	"fmt"
	"html"
	"strings"
)

// Chart draws the outages as SVG: a bar to the median, and a line on to the worst.
// The results of one event must be next to each other.
func Chart(results ...Result) string {
	const width, left, right, row = 760, 190, 70, 20
	var longest float64
	for _, r := range results {
		_, _, worst := r.Spread(Outage)
		longest = max(longest, worst)
	}
	scale := (width - left - right) / longest
	var body strings.Builder
	y, event := 24, ""
	for _, r := range results {
		if r.Event != event {
			y, event = y+row*3/2, r.Event
			fmt.Fprintf(&body, "<text x='12' y='%d' font-weight='bold'>%s</text>\n", y, html.EscapeString(event))
		}
		y += row
		colour := "#9aa0a6"
		if strings.HasPrefix(r.System, "pgha") {
			colour = "#1a66c2"
		}
		_, median, worst := r.Spread(Outage)
		fmt.Fprintf(&body, "<text x='%d' y='%d' text-anchor='end'>%s</text>", left-8, y, html.EscapeString(r.System))
		fmt.Fprintf(&body, "<path d='M%d %dh%.1f' stroke='%s' stroke-width='13'/>", left, y-4, median*scale, colour)
		fmt.Fprintf(&body, "<path d='M%d %dh%.1f' stroke='%s'/>", left, y-4, worst*scale, colour)
		fmt.Fprintf(&body, "<text x='%.1f' y='%d'>%.2f s</text>\n", left+worst*scale+6, y, median)
	}
	return fmt.Sprintf(`<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' font-family='sans-serif' font-size='13'>
<rect width='100%%' height='100%%' fill='white'/>
<text x='12' y='24' font-size='15'>Time without an acknowledged write: the median, with a line to the worst run</text>
%s</svg>
`, width, y+row, &body)
}
