// Package notes gathers what a run assumed about its input, and what it found
// odd, so that no guess is made in silence.
package notes

import (
	"fmt"
	"slices"
	"sync"
)

// A Topic is what an assumption is about. They are listed in this order.
type Topic int

// The topics.
const (
	Format Topic = iota
	Folders
	Tables
	Columns
	Times
	Rows
	Deletes
	topics
)

func (t Topic) String() string {
	return [topics]string{"format", "folders", "tables", "columns", "times", "rows", "deletes"}[t]
}

// mostPerTopic keeps the notes to a few lines, however mixed the input is.
const mostPerTopic = 6

// Notes are safe for concurrent use. A nil *Notes discards them.
type Notes struct {
	mu       sync.Mutex
	assumed  [topics][]string
	warnings []string
	warned   []string // the format of each warning
	doubt    string
}

// Assume records a choice, once.
func (n *Notes) Assume(topic Topic, format string, args ...any) {
	if n == nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch line, lines := topic.String()+": "+fmt.Sprintf(format, args...), n.assumed[topic]; {
	case len(lines) > mostPerTopic, slices.Contains(lines, line):
	case len(lines) == mostPerTopic:
		n.assumed[topic] = append(lines, topic.String()+": and others")
	default:
		n.assumed[topic] = append(lines, line)
	}
}

// Warn records something that may be a misreading. Only the first warning with
// each format is kept, as the example of its kind.
func (n *Notes) Warn(format string, args ...any) {
	if n == nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if !slices.Contains(n.warned, format) {
		n.warned, n.warnings = append(n.warned, format), append(n.warnings, fmt.Sprintf(format, args...))
	}
}

// Doubt is Warn for a sign that the input lacks rows.
func (n *Notes) Doubt(format string, args ...any) {
	if n.Warn(format, args...); n == nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.doubt == "" {
		n.doubt = fmt.Sprintf(format, args...)
	}
}

// Assumptions returns lines such as "format: CSV".
func (n *Notes) Assumptions() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Concat(n.assumed[:]...)
}

// Warnings returns them in the order in which they came.
func (n *Notes) Warnings() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.warnings)
}

// Doubted returns the first doubt, or "".
func (n *Notes) Doubted() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.doubt
}
