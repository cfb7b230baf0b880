package table

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/text/width"
)

// A Decimal is the mark before a fraction. With the zero Decimal, a comma
// before three digits groups thousands, and 1.024 without a unit is refused.
type Decimal string

// The decimal marks.
const (
	Point Decimal = "point"
	Comma Decimal = "comma"
	// eitherMark is for files with semicolons, where both are common.
	eitherMark Decimal = "either"
)

var (
	sizeUnits = func() map[string]int64 {
		units := map[string]int64{"b": 1, "byte": 1, "bytes": 1}
		decimal, binary := int64(1), int64(1)
		for _, prefix := range []string{"k", "m", "g", "t", "p", "e"} {
			decimal, binary = decimal*1000, binary*1024
			units[prefix+"b"], units[prefix+"ib"], units[prefix+"i"], units[prefix] = decimal, binary, binary, binary
		}
		return units
	}()

	plainMarks = strings.NewReplacer("−", "-", "\u00a0", " ", "\u202f", " ", "\u2009", " ", "’", "'")
	quantity   = regexp.MustCompile(`^([+-]?)([\d.,](?:[\d.,' _]{0,60}\d)?)(?:[eE]([+-]?\d{1,2}))? *([A-Za-z]*)$`)
	// grouped also allows India's 12,34,567.
	grouped  = regexp.MustCompile(`^(\d*|[1-9]\d{0,2}(_\d{3})+|[1-9]\d?(_\d\d)+_\d{3})$`)
	twoFaced = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
	// unitInName matches the end of "Size (MB)", "size_kib" or "sizeMB".
	unitInName = regexp.MustCompile(`(?:^|[^A-Za-z])((?i)[kmgt]i?b)\W*$|[a-z]([KMGT]i?[Bb])$`)
)

// ParseSize reads a number of bytes such as "2048", "1,024" or "-1.5 GiB". KB
// is 1,000 bytes, and KiB or K is 1,024. A fraction of a unit is rounded.
func ParseSize(s string) (int64, error) { return parseQuantity(Cell{sheet, s}, "", sizeUnits) }

// unitOf returns the unit that a column's name gives its numbers, if any.
func unitOf(name string) string {
	if m := unitInName.FindStringSubmatch(name); m != nil {
		return m[1] + m[2]
	}
	return ""
}

func parseQuantity(c Cell, mark Decimal, units map[string]int64) (int64, error) {
	if n, ok := shortNumber(c.Text); ok {
		return n, nil
	}
	if n, err := strconv.ParseInt(c.Text, 10, 64); err == nil {
		return n, nil
	}
	fail := func(cause string) (int64, error) { return 0, fmt.Errorf("%s %s", show(c.Text), cause) }
	s := strings.TrimSpace(plainMarks.Replace(width.Fold.String(c.Text)))
	if strings.HasPrefix(s, "(") && strings.HasSuffix(s, ")") {
		s = "-" + s[1:len(s)-1]
	} else if unsigned, ok := strings.CutSuffix(s, "-"); ok {
		s = "-" + unsigned
	}
	malformed := "is not a whole number"
	if units != nil {
		malformed = "is not a size like 2048 or 1.5 GiB"
	}
	m := quantity.FindStringSubmatch(s)
	if m == nil {
		return fail(malformed)
	}
	sign, digits, exponent := m[1], m[2], m[3]
	unit, known := units[strings.ToLower(m[4])]
	if !known && m[4] != "" {
		return fail(malformed)
	}
	unit = max(unit, 1)
	if c.Kind == Number {
		mark = Point
	}
	if exponent == "" && isAmbiguous(digits, mark, unit) {
		return fail("has a mark that may group thousands or start a fraction: choose with --decimal point or --decimal comma")
	}
	whole, fraction, ok := splitNumber(digits, mark)
	if !ok {
		return fail(malformed)
	}
	power, _ := strconv.Atoi(exponent)
	if c.Kind != Number && power > len(fraction) {
		return fail("is in scientific notation, and may have lost digits: export the column as whole numbers")
	}
	value, _ := new(big.Rat).SetString(fmt.Sprintf("%s0%s.%s0e%d", sign, whole, fraction, power))
	if value.Mul(value, big.NewRat(unit, 1)); unit == 1 && !value.IsInt() {
		return fail("is not a whole number")
	}
	n, err := strconv.ParseInt(value.FloatString(0), 10, 64)
	if err != nil {
		return fail("does not fit in 64 bits")
	}
	return n, nil
}

// isAmbiguous reports whether digits is like 1.024 or 1,024, where the usual
// reading cannot be relied on.
func isAmbiguous(digits string, mark Decimal, unit int64) bool {
	if mark == Point || mark == Comma || !twoFaced.MatchString(digits) {
		return false
	}
	if unit == 1 {
		return strings.Contains(digits, ".")
	}
	return mark == eitherMark
}

// splitNumber returns the digits on each side of the decimal mark.
func splitNumber(digits string, mark Decimal) (whole, fraction string, ok bool) {
	marks := []string{".", ","}
	switch mark {
	case Point:
		marks = marks[:1]
	case Comma:
		marks = marks[1:]
	}
	for _, decimal := range marks {
		whole, fraction, _ = strings.Cut(digits, decimal)
		if i := strings.IndexAny(whole, ".,' "); i >= 0 {
			whole = strings.ReplaceAll(whole, whole[i:i+1], "_")
		}
		if grouped.MatchString(whole) && isDigits(strings.ReplaceAll(whole, "_", "")+fraction) {
			return strings.ReplaceAll(whole, "_", ""), fraction, true
		}
	}
	return "", "", false
}

// shortNumber reads digits that are too few to overflow, quicker than strconv does.
func shortNumber(s string) (n int64, ok bool) {
	const mostDigits = 18
	for i := range len(s) {
		if !isDigit(s[i]) {
			return 0, false
		}
		n = 10*n + int64(s[i]-'0')
	}
	return n, s != "" && len(s) <= mostDigits
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isDigits(s string) bool {
	for i := range len(s) {
		if !isDigit(s[i]) {
			return false
		}
	}
	return s != ""
}
