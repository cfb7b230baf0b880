package main

import (
	"cmp"
	"fmt"
	"html"
	"io"
	"slices"
	"strings"
)

// drawChart writes an SVG with a bar for each charted contender.
func drawChart(out io.Writer, all results) {
	const width, labelWidth, valueWidth, top, rowHeight = 800, 300, 80, 48, 30
	bars := slices.DeleteFunc(slices.Clone(all), func(r result) bool { return !r.charted })
	slices.SortFunc(bars, func(a, b result) int { return cmp.Compare(b.rate(), a.rate()) })

	fmt.Fprintf(out, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12">`+"\n",
		width, top+rowHeight*len(bars)+10)
	fmt.Fprintln(out, `<rect width="100%" height="100%" fill="white"/>`)
	fmt.Fprintf(out, `<text x="16" y="28" font-weight="bold">Writes a second from %d callers to one Redis</text>`+"\n", defaultCallers)
	for i, r := range bars {
		y, length, colour := top+rowHeight*i, r.rate()/bars[0].rate()*(width-labelWidth-valueWidth), "#b0b7c0"
		if strings.HasPrefix(r.name, "quota") {
			colour = "#1769aa"
		}
		fmt.Fprintf(out, `<text x="%d" y="%d" text-anchor="end">%s</text>`, labelWidth-8, y+16, html.EscapeString(r.name))
		fmt.Fprintf(out, `<rect x="%d" y="%d" width="%.0f" height="22" fill="%s"/>`, labelWidth, y, length, colour)
		fmt.Fprintf(out, `<text x="%.0f" y="%d">%s</text>`+"\n", labelWidth+length+6, y+16, rounded(r.rate()))
	}
	fmt.Fprintln(out, "</svg>")
}
