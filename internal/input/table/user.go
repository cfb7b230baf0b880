package table

import (
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

var (
	errEncoding = errors.New("is not UTF-8")

	errBinary = errors.New("is binary, and no text: select it as BIN_TO_UUID(...) or HEX(...), whichever the service counts under")

	// reformatted matches what a spreadsheet makes of an id that it takes for a
	// number: 1.23E+17, 1001.0 or 1,001.
	reformatted = regexp.MustCompile(`^(\d([.,]\d+)?[eE]\+\d+|\d+[.,]00?|[1-9]\d{0,2}(,\d{3})+)$`)
)

func isReformatted(s string) bool {
	return s != "" && isDigit(s[0]) && strings.ContainsAny(s, ".,+") && reformatted.MatchString(s)
}

// EscapeUser returns the cell to give a CSV writer for a user id. Most ids are
// returned as they are. One that a spreadsheet would run, a terminal would act
// on or a [Reader] would change gets an apostrophe in front, and Go's backslash
// escapes. A Reader undoes both.
func EscapeUser(user string) string {
	if !needsEscape(user) {
		return user
	}
	escaped := text.Safe(strings.ReplaceAll(user, `\`, `\\`))
	if last, size := utf8.DecodeLastRuneInString(escaped); unicode.IsSpace(last) {
		escaped = fmt.Sprintf(`%s\u%04x`, escaped[:len(escaped)-size], last)
	}
	return "'" + escaped
}

// needsEscape holds for every escaped id too, so that none is taken for another.
func needsEscape(user string) bool {
	bare := strings.TrimLeft(user, "'")
	first, _ := utf8.DecodeRuneInString(bare)
	return strings.ContainsRune("=+-@＝＋－＠", first) ||
		bare == `\N` || bare == "NULL" || isReformatted(bare) ||
		bare != strings.TrimSpace(bare) ||
		strings.ContainsFunc(bare, func(r rune) bool { return !unicode.IsGraphic(r) }) ||
		bare != user && strings.Contains(bare, `\`)
}

// unescapeUser undoes EscapeUser, and leaves alone what that cannot have made.
func unescapeUser(cell string) string {
	rest, marked := strings.CutPrefix(cell, "'")
	if !marked {
		return cell
	}
	user, err := strconv.Unquote(`"` + strings.ReplaceAll(rest, `"`, `\"`) + `"`)
	if err != nil || EscapeUser(user) != cell {
		return cell
	}
	return user
}

// Unpad returns the text in a binary value, if that is what it holds.
func Unpad(value string) (string, bool) {
	const uuidBytes = 16
	s := strings.TrimRight(value, "\x00")
	isUUID := len(value) == uuidBytes && strings.ContainsFunc(s, unicode.IsControl)
	return s, utf8.ValidString(s) && strings.IndexByte(s, 0) < 0 && !isUUID
}

// isWord holds for most ids, which need no further look.
func isWord(s string) bool {
	for i := range len(s) {
		if c := s[i]; !isDigit(c) && (c|0x20 < 'a' || c|0x20 > 'z') && c != '_' && c != '-' {
			return false
		}
	}
	return true
}

// parseName reads a user or an event id, which are text however they look.
func parseName(c Cell) (string, error) {
	s := c.Text
	switch {
	case c.Kind != Number && isWord(s), isDigits(s):
		return s, nil
	case c.Kind == Binary:
		if plain, ok := Unpad(s); ok {
			return plain, nil
		}
		return "", fmt.Errorf("0x%.32x %w", s, errBinary)
	case c.Kind == sheet && strings.IndexByte(s, 0) >= 0:
		return "", fmt.Errorf("%s has a NUL in it, as a BINARY column does: export it with TRIM, BIN_TO_UUID or HEX", show(s))
	case !utf8.ValidString(s):
		return "", fmt.Errorf("%s %w", show(s), errEncoding)
	case c.Kind == Number && strings.ContainsAny(s, ".eE"):
		return "", fmt.Errorf("%s is a floating-point number, and may have lost digits: write ids as integers or strings", s)
	case c.Kind != sheet:
		return s, nil
	case isReformatted(s):
		return "", fmt.Errorf("%s looks like an id that a spreadsheet turned into a number, and may have lost digits: "+
			"export the column as text, or if that is the id write '%s", show(s), s)
	case len(s) > 3 && strings.HasPrefix(s, `="`) && strings.Index(s[2:], `"`) == len(s)-3:
		return s[2 : len(s)-1], nil // ="007" keeps the zeros in Excel.
	}
	return unescapeUser(s), nil
}

func parseUser(c Cell) (string, error) {
	if c.Kind != Number && len(c.Text) <= maxIDBytes && isWord(c.Text) {
		return c.Text, nil
	}
	user, err := parseName(c)
	if err != nil {
		return "", err
	}
	return user, quota.Key{User: user, Day: epochDay}.Validate()
}

// isPlaceholder reports whether s is what some tool writes for no value.
func isPlaceholder(s string) bool {
	switch s {
	case "null", "NULL", "None", "none", "nil", "N/A", "n/a", "#N/A", "NA", "NaN", "nan", "-":
		return true
	}
	return false
}

// parseID reads a placeholder as no id, or all such rows would be one.
func parseID(c Cell) (string, error) {
	if isPlaceholder(c.Text) {
		return "", nil
	}
	id, err := parseName(c)
	if errors.Is(err, errBinary) {
		id, err = hex.EncodeToString([]byte(c.Text)), nil
	}
	if len(id) > maxIDBytes {
		return "", fmt.Errorf("the id has %d bytes, and the most is %d", len(id), maxIDBytes)
	}
	return id, err
}
