package main

import (
	"encoding/xml"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/servertest"
)

// Each trial checks its stored totals, so a short run tests every contender.
func TestEveryContenderStoresWhatItWasGiven(t *testing.T) {
	servertest.Binary(t, "redis-server", "redis-server")
	var report, chart strings.Builder
	all := plan{only: regexp.MustCompile(""), rounds: 1, span: 20 * time.Millisecond, shrink: 100}.run(t, &report)
	for _, c := range comparisons {
		assert.Contains(t, report.String(), "| "+c.ours+" | "+c.theirs+" |")
	}
	assert.Contains(t, report.String(), "the client CPU time of "+addPlain)
	assert.Contains(t, report.String(), "| round trips of ReserveAs | 2 |")

	drawChart(&chart, all)
	var svg struct {
		Texts []string `xml:"text"`
	}
	require.NoError(t, xml.Unmarshal([]byte(chart.String()), &svg))
	assert.Contains(t, svg.Texts, addPlain)
}
