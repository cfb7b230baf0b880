package table

import (
	"regexp"
	"strings"
)

// These match the [words] of a value.
var (
	noUpload = regexp.MustCompile(`\b(download|delet|remov|trash|purg|unlink|renam|updat|fail|abort|reject|denied)|` +
		`\b(del|get|head|options|propfind|mkcol|read|view|viewed|move|moved)\b`)
	anUpload = regexp.MustCompile(`upload|^[ic]$|\b(put|post|patch|insert|creat|add|new|writ|stor|sav|cop[yi]|import|complet|finish)`)
	gone     = regexp.MustCompile(`^(soft ?|hard ?|in )?(deleted?|removed|trash|trashed|purged|discarded|erased|destroyed|tombstoned?)$`)
	failed   = regexp.MustCompile(`^([45]\d\d|failed|failure|error|aborted|rejected|cancell?ed)$`)
)

// checkUnused looks at a row that is about to count as an upload. Only a value proves a
// suspect to matter: a log whose action is always "upload" is read, and one with a
// "download" is not.
func (r *rowReader) checkUnused(row *Row) {
	for _, s := range r.suspects {
		c := r.at(s.position)
		c.Text, _, _ = strings.Cut(c.Text, " /") // The path in "PUT /view/a.jpg" says nothing.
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
	const most = 256
	if len(s.harmless) < most && len(value) <= longestText {
		s.harmless[strings.Clone(value)] = true
	}
}

func valueWords(value string) string { return words(value[:min(len(value), longestText)]) }

// checkOperation cannot know every word for what is no upload. But where some rows are
// called uploads, those that are called something else are none.
func (r *rowReader) checkOperation(s suspect, value string) error {
	said := valueWords(value)
	isKnown := noUpload.MatchString(said) || s.subject == operation && said == "d"
	switch {
	case !isKnown && anUpload.MatchString(said):
		other := s.other
		if !s.hasUpload {
			clear(s.harmless)
		}
		s.hasUpload, s.other = true, ""
		if other != "" {
			return r.isNoUpload(s, other)
		}
	case !isKnown && s.subject == kind:
	case s.hasUpload, isKnown && s.own:
		return r.isNoUpload(s, value)
	default:
		s.other = strings.Clone(value)
		if isKnown {
			r.warnOfUnused(s, value, "is something other than an upload", r.whereRemedy(s))
		}
	}
	s.remember(value)
	return nil
}

func (r *rowReader) isNoUpload(s suspect, value string) error {
	return contradictionf("%s is no upload, and would count as one: %s, or if every row is an upload, give --ignore %s",
		show(value), r.whereRemedy(s), r.argument("", s.position, ""))
}

func (r *rowReader) whereRemedy(s suspect) string {
	return "name the values of the rows that count with --where " + r.argument("", s.position, "=V1,V2")
}

// warnOfUnused gives one warning for each doubt.
func (r *rowReader) warnOfUnused(s suspect, value, doubt, remedy string) {
	r.opts.Notes.Warn("A row whose %s is %s has counted. If it "+doubt+", %s, and if not, give --ignore %s",
		bare(r.names[s.position]), show(value), remedy, r.argument("", s.position, ""))
}

func (r *rowReader) checkStatus(s suspect, value string) error {
	switch said := valueWords(value); {
	case gone.MatchString(said):
		return r.marksDeleted(s, value, r.whereRemedy(s))
	case failed.MatchString(said): // What failed may be a later step, such as a thumbnail.
		r.warnOfUnused(s, value, "is an upload that failed", r.whereRemedy(s))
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
	if s.own && !r.opts.Images {
		return contradictionf("%s marks the row as deleted, and it would count: %s, or if such rows are to count, give --ignore %s",
			show(value), remedy, r.argument("", s.position, ""))
	}
	r.warnOfUnused(s, value, "is deleted", remedy)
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
