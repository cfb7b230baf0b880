package limitsfile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/width"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/size"
	"github.com/quota/quota/internal/text"
)

const (
	day = 24 * time.Hour
	// longestMonth has the hour that is repeated when clocks go back.
	longestMonth = 31*day + time.Hour
	maxDays      = 3660
)

var (
	// limitSyntax matches a number, a unit and a period, which "/" or a word sets apart.
	limitSyntax = regexp.MustCompile(`^(\.?\d[^a-z/]*?) ?([a-z]*)(?: ?/ ?| (?:per|a|each|every|in) )(.+)$`)
	daysSyntax  = regexp.MustCompile(`^(\d+) ?(?:d|days?)$`)
	monthSyntax = regexp.MustCompile(`^(?:month|mo)(?: from (?:the |day )?(\d+)(?:st|nd|rd|th)?)?$`)
	storedWords = regexp.MustCompile(` (?:stored|(?:in )?total|(?:of )?storage)$`)
	adverbs     = strings.NewReplacer(" daily", "/day", " monthly", "/month")
)

// A Limit is a limit with the words that the file has for it.
type Limit struct {
	quota.Limit
	Text string `json:"text"` // such as "5 GiB/day"

	decimal bool // the file has GB, and not GiB
}

// Amount returns n in the limit's kind of unit: "3 files", "1.5 GiB" or "1.6 GB".
func (l Limit) Amount(n int64) string {
	switch {
	case l.Unit == quota.Files:
		return text.Plural(n, "file")
	case !l.decimal || n < 1000:
		return text.Size(n)
	}
	value, prefix := float64(n)/1000, 0
	for ; value >= 999.95; prefix++ {
		value /= 1000
	}
	return fmt.Sprintf("%.1f %cB", value, "KMGTPE"[prefix])
}

func parseLimit(words string) (l Limit, err error) {
	l.Text = strings.Join(strings.Fields(words), " ")
	plain := adverbs.Replace(strings.ToLower(width.Fold.String(l.Text)))
	m := limitSyntax.FindStringSubmatch(storedWords.ReplaceAllString(plain, "/stored"))
	if m == nil {
		if _, err := strconv.Atoi(l.Text); err == nil {
			return l, errors.New("has no unit; inside [ ], a comma starts the next limit, so write 1000 and 1.5")
		}
		return l, errors.New("is not a limit like 100 files/day, 50 GiB/30 days, 1 TiB/month or 15 GB stored")
	}
	if err := l.setAmount(m[1], m[2]); err != nil {
		return l, err
	}
	return l, l.setPeriod(m[3])
}

func (l *Limit) setAmount(number, unit string) (err error) {
	const units = "use files, bytes, KB, MB, GB, TB, or KiB, MiB, GiB, TiB"
	switch bytes := size.Unit(unit); {
	case slices.Contains([]string{"file", "files", "upload", "uploads"}, unit):
		l.Unit = quota.Files
		l.Max, err = size.Notation{}.Count(number)
	case bytes > 0:
		l.Unit = quota.Bytes
		l.decimal = bytes%1000 == 0
		l.Max, err = size.Notation{}.Bytes(number + " " + unit)
	case unit == "":
		return errors.New("has no unit; " + units)
	default:
		return errors.New("has an unknown unit; " + units)
	}
	switch {
	case errors.Is(err, size.ErrAmbiguous):
		return fmt.Errorf("%w: leave the mark out", err)
	case l.Max < 0:
		return errors.New("is negative")
	}
	return err
}

func (l *Limit) setPeriod(period string) error {
	if m := monthSyntax.FindStringSubmatch(period); m != nil {
		start, _ := strconv.Atoi(cmp.Or(m[1], "1"))
		if l.Limit = l.PerMonthFrom(start); l.MonthStart() == 0 {
			return errors.New("must start on a day from 1 to 31")
		}
		return nil
	}
	switch m := daysSyntax.FindStringSubmatch(period); {
	case period == "day", period == "d":
		l.Days = 1
	case period == "stored":
		l.Limit = l.InTotal()
	case strings.ContainsAny(period, ",;/"):
		return errors.New("is several limits, which go in a list such as [100 files/day, 5 GiB/day]")
	case m == nil:
		return errors.New("has an unknown period; use day, month, or a number of days such as 7 days; a billing month is written month from 15")
	default:
		if l.Days, _ = strconv.Atoi(m[1]); l.Days < 1 || l.Days > maxDays {
			return fmt.Errorf("needs 1 to %d days", maxDays)
		}
	}
	return nil
}

// A keeping is what a store keeps, and so which limits it can enforce.
type keeping struct {
	ttl    time.Duration
	totals bool
}

// check refuses now what a client would refuse at each upload.
func (k keeping) check(l Limit) error {
	switch {
	case !l.IsStored():
		return l.checkTTL(k.ttl)
	case !k.totals:
		return fmt.Errorf("%w: turn them on with quota settings --set --totals", ErrNoTotals)
	}
	return nil
}

func (l Limit) checkTTL(ttl time.Duration) error {
	reach, enough := time.Duration(l.Days)*day, l.Days
	if l.MonthStart() > 0 {
		reach, enough = longestMonth, 32
	}
	if reach <= ttl {
		return nil
	}
	has := ttl.String()
	if ttl%day == 0 {
		has = text.Plural(int(ttl/day), "day")
	}
	return fmt.Errorf("%w, which is %s: raise it to %s in every process (TTL in a store's options, ?ttl=%dd in its URL)",
		ErrShortTTL, has, text.Plural(enough, "day"), enough)
}
