package limitsfile

import (
	"regexp"
	"strings"

	"github.com/quota/quota/internal/text"
)

// A slip is valid, and probably not what its writer meant. It is read as it was typed,
// with a warning, since a file that a service has been using must still load.

var (
	// pointOrGroup matches "1.000 GB", which is a thousand in much of the world.
	pointOrGroup = regexp.MustCompile(`^[1-9]\d{0,2}\.\d{3} ?\pL`)
	quoted       = regexp.MustCompile(`^[\p{Pi}\p{Pf}„‚"'\x60].*[\p{Pi}\p{Pf}"'\x60]$`)
)

// slip returns what is odd about the limit, or "".
func (l Limit) slip() string {
	if pointOrGroup.MatchString(l.Text) {
		return "is read as " + l.Amount(l.Max) + ": if the point groups thousands, leave it out"
	}
	return ""
}

// slipInUser returns why a key may match nobody, or "".
func slipInUser(user string) string {
	switch {
	case quoted.MatchString(user):
		return `is read with its quotes as part of the user: YAML takes off only one pair of " or '`
	case strings.ContainsAny(user, ",;，、*"):
		return "is read as one user, and not as a list or a pattern: give each user a line"
	case user != strings.TrimSpace(user):
		return "has a space at one end, which is read as part of the user"
	case user != text.Safe(user):
		return "has a character that does not show, which is read as part of the user"
	}
	return ""
}
