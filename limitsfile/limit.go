package limitsfile

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

const (
	day = 24 * time.Hour
	// longestMonth has the hour that is repeated when clocks go back.
	longestMonth = 31*day + time.Hour
	maxDays      = 3660
	sizePrefixes = "kmgtpe"
)

var (
	limitSyntax  = regexp.MustCompile(`^(\d+|[1-9]\d{0,2}(?:[,_ ]\d{3})+)(\.\d+)? ?([a-z]+) ?/ ?(.+)$`)
	periodSyntax = regexp.MustCompile(`^(\d+) ?days?$`)
	sizeSyntax   = regexp.MustCompile(`^([` + sizePrefixes + `])(i?)b$`)
	dropGrouping = strings.NewReplacer(",", "", "_", "", " ", "")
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
	return fmt.Sprintf("%.1f %cB", value, strings.ToUpper(sizePrefixes)[prefix])
}

func parseLimit(words string) (l Limit, err error) {
	l.Text = strings.Join(strings.Fields(words), " ")
	m := limitSyntax.FindStringSubmatch(strings.ToLower(l.Text))
	if m == nil {
		if _, err := strconv.Atoi(l.Text); err == nil {
			return l, errors.New("has no unit; inside [ ], a comma starts the next limit, so write 1000 and 1.5")
		}
		return l, errors.New("is not a limit like 100 files/day, 50 GiB/30 days or 1 TiB/month")
	}
	if err := l.setAmount(dropGrouping.Replace(m[1])+m[2], m[3]); err != nil {
		return l, err
	}
	return l, l.setPeriod(m[4])
}

func (l *Limit) setAmount(number, unit string) error {
	l.Unit = quota.Bytes
	amount, _ := new(big.Rat).SetString(number) // the syntax has been checked
	switch size := sizeSyntax.FindStringSubmatch(unit); {
	case size != nil:
		base := big.NewRat(1024, 1)
		if l.decimal = size[2] == ""; l.decimal {
			base = big.NewRat(1000, 1)
		}
		for range strings.Index(sizePrefixes, size[1]) + 1 {
			amount.Mul(amount, base)
		}
	case strings.Contains(number, "."):
		return errors.New("has a fraction, which needs a unit such as GB or GiB")
	case unit == "file" || unit == "files":
		l.Unit = quota.Files
	case unit != "b" && unit != "byte" && unit != "bytes":
		return errors.New("has an unknown unit; use files, bytes, KB, MB, GB, TB, or KiB, MiB, GiB, TiB")
	}
	var err error
	if l.Max, err = strconv.ParseInt(amount.FloatString(0), 10, 64); err != nil {
		return errors.New("does not fit in 64 bits")
	}
	return nil
}

func (l *Limit) setPeriod(period string) error {
	switch m := periodSyntax.FindStringSubmatch(period); {
	case period == "day":
		l.Days = 1
	case period == "month":
		l.Days = quota.CalendarMonth
	case m == nil:
		return errors.New("has an unknown period; use day, month, or a number of days such as 7 days")
	default:
		if l.Days, _ = strconv.Atoi(m[1]); l.Days < 1 || l.Days > maxDays {
			return fmt.Errorf("needs 1 to %d days", maxDays)
		}
	}
	return nil
}

// checkTTL refuses now what a client would refuse at each upload.
func (l Limit) checkTTL(ttl time.Duration) error {
	reach, enough := time.Duration(l.Days)*day, l.Days
	if l.Days == quota.CalendarMonth {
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
