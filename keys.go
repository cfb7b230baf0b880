package quota

import (
	"strings"
	"time"

	"github.com/quota/quota/internal/settings"
)

const defaultDateLayout = settings.DefaultDateLayout

// A keyLayout names things in Redis. All of a user's keys start with the same
// hash tag, so they share a cluster slot. docs/formats.md lists them.
type keyLayout struct {
	prefix string
	date   string
}

// What follows the hash tag in each kind of key.
const (
	counterMark   = "_"
	eventIDMark   = ":e:"
	idSetMark     = ":i:"
	claimsMark    = ":claims:"
	holdsMark     = ":holds"
	lockMark      = ":lock:"
	correctedMark = ":corrected:"
	sharesMark    = ":shares:"
	touchMark     = ":touch"
)

// escapedMark starts the tag of a user with braces. No other user can start
// with it, so ids without braces need no escaping, even of "%".
const escapedMark = "{"

var (
	escapeUser   = strings.NewReplacer("%", "%25", "{", "%7B", "}", "%7D")
	unescapeUser = strings.NewReplacer("%25", "%", "%7B", "{", "%7D", "}")
	escapeGlob   = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`, "]", `\]`)
)

func (l keyLayout) validate() error {
	if strings.ContainsAny(l.prefix, "{}") {
		return invalidf("the prefix %q has a brace, which would change the hash tag", l.prefix)
	}
	first := DayOf(time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC))
	for i := range 2 * 366 {
		key := Key{"u", first.AddDays(i)}
		if parsed, ok := l.parseCounter(l.counter(key)); !ok || parsed != key {
			return invalidf("the date layout %q does not spell out a year, month and day, as %q does", l.date, defaultDateLayout)
		}
	}
	return nil
}

func (l keyLayout) appendTag(b []byte, user, mark string) []byte {
	b = append(append(b, l.prefix...), '{')
	if strings.IndexByte(user, '{') >= 0 || strings.IndexByte(user, '}') >= 0 {
		user = escapedMark + escapeUser.Replace(user)
	}
	return append(append(append(b, user...), '}'), mark...)
}

func (l keyLayout) named(user, mark, name string) string {
	return string(append(l.appendTag(make([]byte, 0, 128), user, mark), name...))
}

func (l keyLayout) dated(key Key, mark string) string {
	b := l.appendTag(make([]byte, 0, 128), key.User, mark)
	if l.date != defaultDateLayout {
		return string(key.Day.ordinal.Time().AppendFormat(b, l.date))
	}
	year, month, day := key.Day.ordinal.Time().Date()
	for _, n := range [...]int{year / 100, year % 100, int(month), day} {
		b = append(b, byte('0'+n/10), byte('0'+n%10))
	}
	return string(b)
}

func (l keyLayout) counter(key Key) string         { return l.dated(key, counterMark) }
func (l keyLayout) lock(key Key) string            { return l.dated(key, lockMark) }
func (l keyLayout) corrected(key Key) string       { return l.dated(key, correctedMark) }
func (l keyLayout) shares(key Key) string          { return l.dated(key, sharesMark) }
func (l keyLayout) eventID(user, id string) string { return l.named(user, eventIDMark, id) }
func (l keyLayout) holds(user string) string       { return l.named(user, holdsMark, "") }
func (l keyLayout) touch(user string) string       { return l.named(user, touchMark, "") }

func (l keyLayout) counters(user string, from, to Day) []string {
	names := make([]string, to.Sub(from)+1)
	for i := range names {
		names[i] = l.counter(Key{user, from.AddDays(i)})
	}
	return names
}

// These two keys belong to no user.
func (l keyLayout) records() string { return l.prefix + "quota:records" }
func (l keyLayout) format() string  { return l.prefix + "quota:format-version" }

// split undoes appendTag, and returns what follows the mark.
func (l keyLayout) split(key, mark string) (user, rest string, ok bool) {
	key, hasPrefix := strings.CutPrefix(key, l.prefix+"{")
	user, rest, _ = strings.Cut(key, "}")
	rest, hasMark := strings.CutPrefix(rest, mark)
	if escaped, isEscaped := strings.CutPrefix(user, escapedMark); isEscaped {
		user = unescapeUser.Replace(escaped)
	}
	return user, rest, hasPrefix && hasMark
}

// parseCounter accepts only the very keys that counter returns.
func (l keyLayout) parseCounter(name string) (Key, bool) {
	user, date, ok := l.split(name, counterMark)
	t, err := time.Parse(l.date, date)
	key := Key{user, DayOf(t)}
	if !ok || err != nil || key.Validate() != nil || l.counter(key) != name {
		return Key{}, false
	}
	return key, true
}

func (l keyLayout) parseEventID(name string) (user, id string, ok bool) {
	user, id, ok = l.split(name, eventIDMark)
	return user, id, ok && user != "" && id != "" && l.eventID(user, id) == name
}

// pattern returns a glob for all users' keys with a mark, and maybe others.
func (l keyLayout) pattern(mark string) string {
	return escapeGlob.Replace(l.prefix) + "{*}" + mark + "*"
}

// counterPattern narrows the glob to what the days have in common.
func (l keyLayout) counterPattern(from, to Day) string {
	if from.IsZero() || from != to {
		return l.pattern(counterMark)
	}
	return l.pattern(counterMark + escapeGlob.Replace(from.ordinal.Time().Format(l.date)))
}
