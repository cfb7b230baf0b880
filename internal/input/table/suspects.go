package table

import (
	"regexp"
	"strings"
)

// Leaving a column unused is a guess that it does not matter. This file finds the columns
// whose names make that doubtful, and unused.go judges their values.

// A subject is what an unused column may tell about its row.
type subject uint8

const (
	operation subject = iota // what was done, and nothing else
	kind                     // what was done, or else what sort of file it is
	status
	deletion
	fileCount
	// someCount is a number of files only where rows are totals. Beside a single upload,
	// "rows" or "images" describes the file's content.
	someCount
	unnamedCount // what a database makes up for an expression without AS
)

// subjects match the [words] of a name.
var subjects = [...]*regexp.Regexp{
	operation: regexp.MustCompile(`\b(op|operation|action|activity|verb|event|command|change|direction)( ?(type|name|kind|code))?$`),
	kind:      regexp.MustCompile(`method( ?name)?$|^((record|row|log|entry|message|request|detail) ?)?(type|kind)$|^request( line)?$`),
	status:    regexp.MustCompile(`(status|state)( code)?$`),
	deletion: regexp.MustCompile(`(deleted|removed|trashed|purged|discarded|erased|destroyed|tombstoned?|in trash|(delete|deletion|removal) (flag|time|date))` +
		`( ?(at|on|time|date|ts|timestamp|flag|ms|utc|gmt))*$`),
	fileCount: regexp.MustCompile(`^((n|nr|num|number|no|count|total|sum|of|new|uploaded) ?)*(files|uploads|objects)( ?(uploaded|added|count|cnt|total))?$|` +
		`^(total ?)?(file|upload|object) ?(count|cnt|qty|total)$|^count (distinct|big)\b`),
	someCount: regexp.MustCompile(`^(c|n|num|qty|quantity|total|freq|(total|the) ?(count|cnt))$|` +
		`^((n|num|number|count|total|of) ?)*(row|record|event|item|photo|image|video|document)(s|s? ?(count|cnt))$`),
	unnamedCount: regexp.MustCompile(`^(c|col|column|f|expr) ?\d+$|^(column|no column name)$`),
}

var (
	// ownQualifiers are the words that leave a name about the row itself. With any other,
	// as in "owner status", "exif removed" or "expiry action", it may be about something else.
	ownQualifiers = regexp.MustCompile(`^((is|was|has|been|soft|hard|marked|as|for|date|time|` +
		`file|object|upload|row|record|cdc|dml|event|http|request|api) ?)*$`)
	// otherMoment matches names such as "last action", of which the row is no record.
	otherMoment = regexp.MustCompile(`\b(last|latest|next|prev|previous|default|allowed)\b`)
)

// A suspect is an unused column that may change the result.
type suspect struct {
	position int
	*history
}

// A history is what a column's name suggests, and what the rows so far have had in it.
type history struct {
	subject subject
	own     bool // see ownQualifiers

	harmless  map[string]bool // a few of the values, to spare judging them again
	hasUpload bool
	other     string // a value that would be no upload, once another is
}

// newHistory returns nil for a name that suggests nothing.
func newHistory(name string) *history {
	name = words(name)
	for about, pattern := range subjects {
		if at := pattern.FindStringIndex(name); at != nil && !otherMoment.MatchString(name) {
			return &history{subject: subject(about), own: ownQualifiers.MatchString(name[:at[0]]), harmless: map[string]bool{}}
		}
	}
	return nil
}

// suspicion returns nil unless an unused column of this name has to be watched. A value
// beside the size, such as "data.count" beside "data.size", goes by its own name alone.
func (l *layout) suspicion(name string) *history {
	if l.Has(Bytes) {
		parent, _ := splitPath(l.names[l.position[Bytes]])
		name = strings.TrimPrefix(name, parent)
	}
	if h := l.opts.evidence.historyOf(name); h != nil && l.wouldMatter(h.subject) {
		return h
	}
	return nil
}

// wouldMatter reports whether the options and the other columns leave a subject open.
func (l *layout) wouldMatter(about subject) bool {
	_, deletesNamed := l.opts.Columns[Deleted]
	_, filesNamed := l.opts.Columns[Files]
	uncounted := !filesNamed && !l.Has(Files) && !l.opts.Images
	switch about {
	case operation, kind:
		return !l.opts.Images
	case status, deletion:
		return !deletesNamed && !l.opts.UploadsOnly
	case someCount:
		return uncounted && !l.Has(ID) && !l.Has(Time)
	case unnamedCount: // Where not even the user has a name, a lack of one says nothing.
		return uncounted && !subjects[unnamedCount].MatchString(words(l.names[l.position[User]]))
	default:
		return uncounted
	}
}

func (l *layout) findSuspects() {
	for i, name := range l.names {
		if l.folded[i] == "" || l.isUsed(i) {
			continue
		}
		if h := l.suspicion(name); h != nil {
			l.suspects = append(l.suspects, suspect{i, h})
		}
	}
}
