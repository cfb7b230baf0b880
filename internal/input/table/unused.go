package table

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// Leaving a column unused is a guess that it does not matter. Its name can make that
// doubtful, but only a value proves it wrong: a log whose action is always "upload"
// is read, and one with a "download" is not.

// ErrContradiction is wrapped by the error for a row that shows a guess about the
// whole input to be wrong. Passing over the row would not make the result right.
var ErrContradiction = errors.New("the data contradicts a guess")

// A contradiction is [ErrContradiction] in words of its own.
type contradiction struct{ error }

func (contradiction) Is(target error) bool { return target == ErrContradiction }

func contradictionf(format string, args ...any) error {
	return contradiction{fmt.Errorf(format, args...)}
}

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
	kind:      regexp.MustCompile(`method$|^((record|row|log|entry|message|request|detail) ?)?(type|kind)$|^request( line)?$`),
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
	// ownQualifiers are the words that leave a status or a deletion the row's own.
	// With any other, as in "owner status" or "exif removed", it may be another thing's.
	ownQualifiers = regexp.MustCompile(`^((is|was|has|been|soft|hard|marked|as|for|date|time|file|object|upload|row|record|cdc) ?)*$`)
	// otherMoment matches names such as "last action", of which the row is no record.
	otherMoment = regexp.MustCompile(`\b(last|latest|next|prev|previous|default|allowed)\b`)

	// These match the words of a value.
	noUpload = regexp.MustCompile(`\b(download|delet|remov|trash|purg|unlink|renam|updat|fail|abort|reject|denied)|` +
		`\b(del|get|head|options|propfind|mkcol|read|view|viewed|move|moved)\b`)
	anUpload = regexp.MustCompile(`upload|^[ic]$|\b(put|post|patch|insert|creat|add|new|writ|stor|sav|cop[yi]|import|complet|finish)`)
	gone     = regexp.MustCompile(`^(soft ?|hard ?|in )?(deleted?|removed|trash|trashed|purged|discarded|erased|destroyed|tombstoned?)$`)
	failed   = regexp.MustCompile(`^([45]\d\d|failed|failure|error|aborted|rejected|cancell?ed)$`)
)

// A suspect is an unused column that may change the result.
type suspect struct {
	position int
	subject  subject
	own      bool // see ownQualifiers
	*history
}

// A history is what the rows so far have had in a suspect.
type history struct {
	harmless  map[string]bool // a few of the values, to spare judging them again
	hasUpload bool
	other     string // a value that is not known as an upload's, nor as anything else
}

// suspectOf judges a name. That of a value beside the size, such as "data.count" beside
// "data.size", is taken without the path that they share.
func (l *layout) suspectOf(name string) (suspect, bool) {
	const longestName = 100
	if len(name) > longestName {
		return suspect{}, false
	}
	if l.Has(Bytes) {
		parent, _ := splitPath(l.names[l.position[Bytes]])
		name = strings.TrimPrefix(name, parent)
	}
	name = words(name)
	for about, pattern := range subjects {
		if at := pattern.FindStringIndex(name); at != nil && l.wouldMatter(subject(about)) && !otherMoment.MatchString(name) {
			return suspect{subject: subject(about), own: ownQualifiers.MatchString(name[:at[0]])}, true
		}
	}
	return suspect{}, false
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
		if s, found := l.suspectOf(name); found {
			s.position, s.history = i, l.opts.evidence.historyOf(name)
			l.suspects = append(l.suspects, s)
		}
	}
}

// checkUnused looks at a row that is about to count as an upload.
func (r *rowReader) checkUnused(row *Row) {
	for _, s := range r.suspects {
		c := r.at(s.position)
		if c.isEmpty() || c.Kind == nested || s.harmless[c.Text] {
			continue
		}
		var err error
		switch s.subject {
		case operation, kind:
			err = r.checkOperation(s, c.Text)
		case status:
			err = r.checkStatus(s, c.Text)
		case deletion:
			err = r.checkDeletion(s, c)
		default:
			err = r.checkCount(s, c, row)
		}
		if err != nil {
			r.failAt(s.position, err)
		}
	}
}

func (s *history) remember(value string) {
	const most, longest = 256, 100
	if len(s.harmless) < most && len(value) <= longest {
		s.harmless[strings.Clone(value)] = true
	}
}

// valueWords leaves out the path of a request such as "PUT /view/a.jpg".
func valueWords(value string) string {
	const longest = 100
	value, _, _ = strings.Cut(value[:min(len(value), longest)], " /")
	return words(value)
}

// checkOperation cannot know every word for what is no upload. But where some rows are
// called uploads, those that are called something else are none.
func (r *rowReader) checkOperation(s suspect, value string) error {
	other := value
	switch said := valueWords(value); {
	case noUpload.MatchString(said), s.subject == operation && said == "d":
	case s.subject == kind:
		s.remember(value)
		return nil
	case anUpload.MatchString(said):
		s.remember(value)
		s.hasUpload = true
		if other = s.other; other == "" {
			return nil
		}
	case !s.hasUpload:
		s.other = strings.Clone(value)
		return nil
	}
	return contradictionf("%s is no upload, and would count as one: name the values of uploads with --where %s, or if every row is one, give --ignore %s",
		show(other), r.argument("", s.position, "=V1,V2"), r.argument("", s.position, ""))
}

func (r *rowReader) checkStatus(s suspect, value string) error {
	remedy := func() string {
		return "name the values of rows that count with --where " + r.argument("", s.position, "=V1,V2")
	}
	switch said := valueWords(value); {
	case gone.MatchString(said):
		return r.marksDeleted(s, value, remedy())
	case failed.MatchString(said): // What failed may be a later step, such as a thumbnail.
		r.opts.Notes.Warn("A row whose %s is %s has counted. If that upload failed, %s, and if not, give --ignore %s",
			bare(r.names[s.position]), show(value), remedy(), r.argument("", s.position, ""))
	}
	s.remember(value)
	return nil
}

func (r *rowReader) checkDeletion(s suspect, c Cell) error {
	if deleted, _, err := r.readMarker(newMarker(s.position, r.folded[s.position]), c); err == nil && deleted {
		return r.marksDeleted(s, c.Text, "give --columns "+r.argument("deleted=", s.position, ""))
	}
	s.remember(c.Text)
	return nil
}

// marksDeleted only warns where the run may be right all the same: if the mark may be
// another thing's, and in change events, where the row's removal may follow and count.
func (r *rowReader) marksDeleted(s suspect, value, remedy string) error {
	ignore := r.argument("", s.position, "")
	if s.own && !r.opts.Images {
		return contradictionf("%s marks the row as deleted, and it would count: %s, or if such rows are to count, give --ignore %s", show(value), remedy, ignore)
	}
	r.opts.Notes.Warn("A row whose %s is %s has counted. If that marks it as deleted, %s, and if not, give --ignore %s",
		bare(r.names[s.position]), show(value), remedy, ignore)
	s.remember(value)
	return nil
}

// checkCount takes a number above the row's bytes for something other than its files.
func (r *rowReader) checkCount(s suspect, c Cell, row *Row) error {
	if n, err := r.count(c); err == nil && n != 1 && (n <= row.Bytes || row.Bytes == 0) {
		return contradictionf("%s looks like a number of files, and the row would count as one: give --columns %s, or if it is something else, --ignore %s",
			show(c.Text), r.argument("files=", s.position, ""), r.argument("", s.position, ""))
	}
	return nil
}
