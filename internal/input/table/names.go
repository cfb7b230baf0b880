package table

import (
	"cmp"
	"regexp"
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

var (
	camelBreak = regexp.MustCompile(`(\p{Ll})(\p{Lu})|(\p{Lu})(\p{Lu}\p{Ll})`)

	// countCall matches what databases call a count of rows: "COUNT(f.id)",
	// "count_star()" or "count_1".
	countCall = regexp.MustCompile(`(?i)^count(\W?_?star)?\s*\(\s*[\w.*"\x60]*\s*\)$|^count[\W_]*(1|id)\W*$`)
	// loadersMark matches the column in which a tool that copies a table marks the rows
	// that have left it. Such tools start their own columns with an underscore.
	loadersMark = regexp.MustCompile(`(?i)^_.*(deleted(_?at)?)$`)

	// unitInName finds the last unit that stands apart from the letters around it, or
	// next to a word for a size. "thumb" has none.
	unitInName = regexp.MustCompile(`^(?:.*[^A-Za-z]|.*(?i:size|sizein|total|used|uploaded)|)` +
		`(?i:([kmgt]i?b|[kmgt]bytes?|(?:kilo|mega|giga|tera|[kmgt][ie]bi)[ _]?bytes?))` +
		`(?:$|[^A-Za-z]|[A-Z][a-z]|(?i:size|total|used|uploaded))|[(\[]([KMGT]i?)$`)
	unitAfterLetter = regexp.MustCompile(`([a-z])([KMGT])`)
	// notAUnit matches names in which the letters of a unit mean something else: those
	// that end by saying "bytes", and those with the prefix of a table.
	notAUnit = regexp.MustCompile(`(?i)b[\W_](.*[\W_])?bytes\W*$|^tb_.*size$`)
)

// fold makes "User ID", "user_id" and "userId" one name.
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if isPunctuation(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, name)
}

func isPunctuation(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }

func foldAll(names []string) []string {
	folded := make([]string, len(names))
	for i, name := range names {
		folded[i] = fold(name)
	}
	return folded
}

// words makes "user id" of "User ID", "user_id" and "userId".
func words(name string) string {
	spaced := camelBreak.ReplaceAllString(name, "$1$3 $2$4")
	return strings.ToLower(strings.Join(strings.FieldsFunc(spaced, isPunctuation), " "))
}

// undecorated returns a folded name without what a tool has put around the name of a
// role: "sum(size)" is a size, and "_cdc_deleted_at" is "deletedat".
func undecorated(role Role, name, folded string) string {
	switch {
	case role == Files && countCall.MatchString(width.Fold.String(name)):
		return "count"
	case role == Files, role == Bytes:
		return strings.TrimPrefix(folded, "sum")
	case role == Deleted:
		if m := loadersMark.FindStringSubmatch(name); m != nil {
			return fold(m[1])
		}
	}
	return folded
}

// splitPath parts "data.file.size" into "data.file." and "size".
func splitPath(name string) (parent, leaf string) {
	start := strings.LastIndexByte(name, '.') + 1
	return name[:start], name[start:]
}

// unitOf returns the unit that a column's name gives its numbers, if any.
func unitOf(name string) string {
	_, leaf := splitPath(strings.TrimRight(name, ".)] ")) // as in "Size (MB.)"
	m := unitInName.FindStringSubmatch(unitAfterLetter.ReplaceAllString(leaf, "$1 $2"))
	if m == nil || notAUnit.MatchString(leaf) {
		return ""
	}
	return strings.NewReplacer(" ", "", "_", "").Replace(cmp.Or(m[1], m[2]))
}
