package table

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/width"

	"github.com/quota/quota"
)

// A DateOrder settles a date such as 03/04/2026, which the zero DateOrder
// refuses.
type DateOrder string

// The date orders.
const (
	DayFirst   DateOrder = "dmy"
	MonthFirst DateOrder = "mdy"
)

var (
	errNoTime    = errors.New("is not a date or time like 2026-03-01 or 2026-03-01T09:15:00Z")
	errNoSuchDay = errors.New("is not in the calendar")
	errDateOrder = errors.New("may have the day or the month first: choose with --date-order dmy or --date-order mdy")
	errRounded   = errors.New("is not a date or time, since a spreadsheet has rounded it: format the column as whole numbers and save it again")
	errSerial    = errors.New("looks like a count of days, as a spreadsheet keeps dates: format the column as dates and save it again")

	plainSpaces = strings.NewReplacer("\u00a0", " ", "\u202f", " ", "年", "-", "月", "-", "日", " ")
	weekday     = regexp.MustCompile(`^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +`)
	compact     = regexp.MustCompile(`^(\d{4})(\d\d)(\d\d)[t _-]?(\d\d)(\d\d)(\d\d)?(\.\d+)?($|[ z+-].*)`)
	// clock matches what follows a date: hour, minute, second, am or pm, a zone's
	// name, the sign, hours and minutes of an offset, and the year of date(1).
	clock = regexp.MustCompile(`(?:^|[ ,t:_]|\bat )(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? *(?:([ap])\.?m\b\.?)? *([a-z]{1,5})? *` +
		`(?:([+-])(\d\d?)(?::?(\d\d))?(?: +[a-z]+| +[+-]\d+| *\(.*\)|\[.*\])?)?( +\d{4})?$`)
	// scientific matches Unix time as a float is printed, and regionAtEnd a time with a
	// zone such as Europe/Berlin.
	scientific  = regexp.MustCompile(`^([1-9])(?:\.(\d{1,18}))?([eE]\+?)(\d\d?)$`)
	regionAtEnd = regexp.MustCompile(`^(.*:\d\d[^\[(]*?)[ \[]([A-Z][a-z]+(?:/[A-Z][\w+-]*){1,2})\]?$`)
	datePart    = regexp.MustCompile(`^(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?([-/., ]+)(\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+(\d{1,4})\.?$`)
)

// A timeForm is how much of an instant a text gives.
type timeForm uint8

const (
	dateOnly  timeForm = iota // as midnight in UTC
	wallClock                 // as that time in UTC
	instant                   // with the offset at which it was written
)

// ParseTime reads a date, a date and time, or Unix time in seconds down to
// nanoseconds. It returns the time in loc, to the second or better. What has no
// zone is read in loc, and stays on its date.
func ParseTime(s string, loc *time.Location, order DateOrder) (time.Time, error) {
	t, form, err := parseTime(strings.TrimSpace(s), order)
	if err == nil {
		t, err = resolve(t, form, loc, loc)
	}
	if err != nil {
		return time.Time{}, fmt.Errorf("%s %w", show(s), err)
	}
	return t, nil
}

// resolve returns in loc what parseTime read. A wall clock hangs in source, and a
// date stays as it is.
func resolve(t time.Time, form timeForm, source, loc *time.Location) (_ time.Time, err error) {
	switch form {
	case dateOnly:
		t, err = onWallClock(t, loc)
	case wallClock:
		t, err = onWallClock(t, source)
	case instant:
	}
	if t = t.In(loc); err == nil && (t.IsZero() || quota.DayOf(t).IsZero()) { // To a Client, the zero time is now.
		err = errNoSuchDay
	}
	return t, err
}

func parseTime(s string, order DateOrder) (time.Time, timeForm, error) {
	if t, form, ok := parseISOTime(s); ok {
		return t, form, nil
	}
	if whole, fraction, _ := strings.Cut(s, "."); isDigits(whole) && (fraction == "" || isDigits(fraction)) {
		return parseNumericTime(whole)
	}
	if m := scientific.FindStringSubmatch(s); m != nil {
		return parseScientificTime(m[1]+m[2], m[3], number[int](m[4]))
	}
	if m := regionAtEnd.FindStringSubmatch(s); m != nil {
		return parseTimeInRegion(m[1], m[2], order)
	}
	return parseSpelledTime(s, order)
}

// parseScientificTime reads 1.7977572E9, from which a program has only dropped the zeros.
// A spreadsheet writes 1.79776E+09, which is most of an hour off.
func parseScientificTime(digits, mark string, power int) (time.Time, timeForm, error) {
	const toTheSecond = 10
	switch {
	case power+1 < toTheSecond:
		return time.Time{}, 0, errNoTime
	case mark == "E+" && len(digits) < toTheSecond:
		return time.Time{}, 0, errRounded
	}
	return parseNumericTime((digits + strings.Repeat("0", power))[:power+1])
}

// parseTimeInRegion lets an offset come before the region, since it is the more exact.
func parseTimeInRegion(s, region string, order DateOrder) (time.Time, timeForm, error) {
	t, form, err := parseSpelledTime(strings.TrimSpace(s), order)
	if err != nil || form != wallClock {
		return t, form, err
	}
	zone, err := loadZone(region)
	if err != nil {
		return t, form, errors.New("has a zone that is not known: write an offset like +08:00")
	}
	t, err = onWallClock(t, zone)
	return t, instant, err
}

// parseISOTime leans on the quick path that [time.Time.UnmarshalText] has for RFC 3339.
func parseISOTime(s string) (t time.Time, form timeForm, ok bool) {
	const date, dateTime = len(time.DateOnly), len(time.DateTime)
	if len(s) < date || s[4] != '-' {
		return t, 0, false
	}
	text := [...]byte{date: 'T', '0', '0', ':', '0', '0', ':', '0', '0', 'Z'}
	switch {
	case len(s) == date:
		form = dateOnly
	case len(s) == dateTime && (s[date] == ' ' || s[date] == 'T'):
		form = wallClock
	default:
		t, err := time.Parse(time.RFC3339, s)
		return t, instant, err == nil
	}
	copy(text[:], s)
	text[date] = 'T'
	err := t.UnmarshalText(text[:])
	return t, form, err == nil
}

// parseNumericTime tells the units apart by the number of digits, which works
// from 1973 to 2286.
func parseNumericTime(digits string) (time.Time, timeForm, error) {
	const layout = "20060102150405"
	switch n := len(digits); {
	case n == 5:
		return time.Time{}, 0, errSerial
	case n == 8 || n == 14 || n == 12 && digits[0] == '2':
		t, err := time.Parse(layout[:n], digits)
		if err != nil || t.Year() < 1900 {
			return time.Time{}, 0, errNoTime
		} else if n == 8 {
			return t, dateOnly, nil
		}
		return t, wallClock, nil
	case n < 9 || n > 19 || n%3 == 2 || digits[0] == '0':
		return time.Time{}, 0, errNoTime
	default:
		return time.Unix(number[int64](digits[:9+n%3]), 0).UTC(), instant, nil
	}
}

func parseSpelledTime(s string, order DateOrder) (time.Time, timeForm, error) {
	const longest = 100
	if len(s) > longest {
		return time.Time{}, 0, errNoTime
	}
	s = weekday.ReplaceAllString(strings.ToLower(plainSpaces.Replace(width.Fold.String(s))), "")
	if m := compact.FindStringSubmatch(s); m != nil {
		s = fmt.Sprintf("%s-%s-%s %s:%s:%s%s", m[1], m[2], m[3], m[4], m[5], cmp.Or(m[6], "00"), m[8])
	}
	m := clock.FindStringSubmatch(s)
	if m == nil {
		m = make([]string, clock.NumSubexp()+1)
	}
	date, err := parseDate(strings.Trim(strings.TrimSuffix(s, m[0]), " ,")+m[9], order)
	if err != nil {
		return time.Time{}, 0, err
	}
	hour, minute, second := number[time.Duration](m[1]), number[time.Duration](m[2]), number[time.Duration](m[3])
	offsetHours, offsetMinutes := number[time.Duration](m[7]), number[time.Duration](m[8])
	if hour > 23 || minute > 59 || second > 60 || m[4] != "" && hour > 12 || offsetHours > 18 || offsetMinutes > 59 {
		return time.Time{}, 0, errNoTime
	}
	if m[4] != "" {
		hour %= 12
	}
	if m[4] == "p" {
		hour += 12
	}
	t := date.Add(hour*time.Hour + minute*time.Minute + min(second, 59)*time.Second)
	offset := offsetHours*time.Hour + offsetMinutes*time.Minute
	switch zone, sign := m[5], m[6]; {
	case zone != "" && zone != "z" && zone != "utc" && zone != "gmt":
		return time.Time{}, 0, fmt.Errorf("has the zone %s, and such names are not unique: write an offset like +08:00", strings.ToUpper(zone))
	case m[0] == "":
		return t, dateOnly, nil
	case zone == "" && sign == "":
		return t, wallClock, nil
	case sign == "-":
		offset = -offset
	}
	return t.Add(-offset).In(time.FixedZone("", int(offset.Seconds()))), instant, nil
}

// parseDate returns midnight in UTC.
func parseDate(s string, order DateOrder) (time.Time, error) {
	if len(s) == len("20260301") && isDigits(s) {
		t, _, err := parseNumericTime(s)
		return t, err
	}
	m := datePart.FindStringSubmatch(s)
	if m == nil {
		return time.Time{}, errNoTime
	}
	day, month, year := m[1], m[3], m[4]
	switch first, second := number[int](m[1]), number[int](m[3]); {
	case !isDigits(m[1]):
		day, month = month, day
	case len(m[1]) == 4:
		day, year = year, day
	case !isDigits(m[3]), order == DayFirst:
	case order == MonthFirst:
		day, month = month, day
	case m[2][0] == '.' && len(year) == 4: // Dots go with the day first.
	case len(year) < 4, first <= 12 && second <= 12 && first != second:
		return time.Time{}, errDateOrder
	case second > 12:
		day, month = month, day
	}
	if len(year) == 2 {
		year = "20" + year
	}
	for candidate := time.January; candidate <= time.December; candidate++ {
		if strings.HasPrefix(strings.ToLower(candidate.String()), month) {
			month = strconv.Itoa(int(candidate))
		}
	}
	if !isDigits(month) {
		return time.Time{}, errNoTime
	}
	t, err := time.Parse("2006-1-2", year+"-"+month+"-"+day)
	if err != nil {
		return time.Time{}, errNoSuchDay
	}
	return t, nil
}

// onWallClock returns the time at which clocks in loc read as t does in UTC. A
// time that they skip stays on its date.
func onWallClock(t time.Time, loc *time.Location) (time.Time, error) {
	if loc == time.UTC {
		return t, nil
	}
	year, month, date := t.Date()
	hour, minute, second := t.Clock()
	local, day := time.Date(year, month, date, hour, minute, second, 0, loc), quota.DayOf(t)
	if quota.DayOf(local) != day {
		local = day.Start(loc)
	}
	if quota.DayOf(local) != day {
		return time.Time{}, errNoSuchDay
	}
	return local, nil
}

func isTimeOfDay(s string) bool {
	return strings.IndexByte(s, ':') == 1 || strings.IndexByte(s, ':') == 2
}

// number returns zero for what is no number.
func number[N ~int | ~int64](digits string) N {
	n, ok := shortNumber(digits)
	if !ok {
		return 0
	}
	return N(n)
}
