package quota

import (
	"strings"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/keyscan"
	"github.com/quota/quota/internal/redis/redisstore"
	"github.com/quota/quota/internal/settings"
)

const defaultDateLayout = settings.DefaultDateLayout

// A keyLayout names things in Redis. All of a user's keys start with the same
// hash tag, so they share a cluster slot. docs/formats.md lists them.
type keyLayout struct {
	prefix string
	date   string
}

var _ redisstore.Layout = keyLayout{}

// escapedMark starts the tag of a user with braces. No other user can start
// with it, so ids without braces need no escaping, even of "%".
const escapedMark = "{"

var (
	escapeUser   = strings.NewReplacer("%", "%25", "{", "%7B", "}", "%7D")
	unescapeUser = strings.NewReplacer("%25", "%", "%7B", "{", "%7D", "}")
)

func (l keyLayout) validate() error {
	if strings.ContainsAny(l.prefix, "{}") {
		return invalidf("the prefix %q has a brace, which would change the hash tag", l.prefix)
	}
	first := DayOf(time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC))
	for i := range 2 * 366 {
		key := Key{"u", first.AddDays(i)}.driver()
		if parsed, ok := l.ParseDated(l.Dated(key, redisstore.KindCounter), redisstore.KindCounter); !ok || parsed != key {
			return invalidf("the date layout %q does not spell out a year, month and day, as %q does", l.date, defaultDateLayout)
		}
	}
	return nil
}

func (l keyLayout) appendTag(b []byte, user string, kind redisstore.Kind) []byte {
	if strings.IndexByte(user, '{') >= 0 || strings.IndexByte(user, '}') >= 0 {
		user = escapedMark + escapeUser.Replace(user)
	}
	b = append(b, l.prefix...)
	b = append(b, '{')
	b = append(b, user...)
	b = append(b, '}')
	return append(b, kind...)
}

func (l keyLayout) Named(user string, kind redisstore.Kind, name string) string {
	return string(append(l.appendTag(make([]byte, 0, 128), user, kind), name...))
}

func (l keyLayout) Dated(key driver.Key, kind redisstore.Kind) string {
	if key.Day == driver.TotalDay {
		return l.total(key.User, kind)
	}
	b := l.appendTag(make([]byte, 0, 128), key.User, kind)
	if l.date != defaultDateLayout {
		return string(key.Day.Time().AppendFormat(b, l.date))
	}
	year, month, day := key.Day.Time().Date()
	for _, n := range [...]int{year / 100, year % 100, int(month), day} {
		b = append(b, byte('0'+n/10), byte('0'+n%10))
	}
	return string(b)
}

// total is Dated for a running total. Its counter is of another kind than a day's, so that no
// program which looks for days finds it.
func (l keyLayout) total(user string, kind redisstore.Kind) string {
	if kind == redisstore.KindCounter {
		return l.Named(user, redisstore.KindTotal, "")
	}
	return l.Named(user, kind, driver.TotalDay.String())
}

func (l keyLayout) Shared(name string) string { return l.prefix + name }

// split undoes appendTag, and returns what follows the kind.
func (l keyLayout) split(key string, kind redisstore.Kind) (user, rest string, ok bool) {
	key, hasPrefix := strings.CutPrefix(key, l.prefix+"{")
	user, rest, _ = strings.Cut(key, "}")
	rest, hasKind := strings.CutPrefix(rest, string(kind))
	if escaped, isEscaped := strings.CutPrefix(user, escapedMark); isEscaped {
		user = unescapeUser.Replace(escaped)
	}
	return user, rest, hasPrefix && hasKind
}

func (l keyLayout) ParseNamed(key string, kind redisstore.Kind) (user, name string, ok bool) {
	user, name, ok = l.split(key, kind)
	return user, name, ok && user != "" && l.Named(user, kind, name) == key
}

func (l keyLayout) ParseDated(name string, kind redisstore.Kind) (driver.Key, bool) {
	user, date, ok := l.split(name, kind)
	t, err := time.Parse(l.date, date)
	key := Key{user, DayOf(t)}
	if !ok || err != nil || key.Validate() != nil || l.Dated(key.driver(), kind) != name {
		return driver.Key{}, false
	}
	return key.driver(), true
}

func (l keyLayout) Glob(kind redisstore.Kind, day driver.Day) string {
	glob := keyscan.Literal(l.prefix) + "{*}" + string(kind)
	if day != 0 {
		glob += keyscan.Literal(day.Time().Format(l.date))
	}
	return glob + "*"
}
