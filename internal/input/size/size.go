// Package size reads sizes and counts as people and tools write them. Tables, the
// command's flags and the limits file all use it, so a size means the same in each.
//
// An error is the rest of a sentence that starts with the value, such as "is not a
// whole number".
package size

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/text/width"
)

// ErrAmbiguous is the error for a number such as 1.024. A [Notation] leaves the remedy to
// its caller.
var ErrAmbiguous = errors.New("has a mark that may group thousands or start a fraction")

var (
	errNoSize   = errors.New("is not a size like 2048 or 1.5 GiB")
	errNotWhole = errors.New("is not a whole number")
)

// A Mark is the one before a fraction. With the zero Mark, a comma before three
// digits groups thousands, and 1.024 without a unit is refused.
type Mark string

// The decimal marks.
const (
	Point Mark = "point"
	Comma Mark = "comma"
	// Either is for text in which both are common. It also refuses 1.024 GB.
	Either Mark = "either"
)

var (
	units = func() map[string]int64 {
		units := map[string]int64{"b": 1, "byte": 1}
		decimal, binary := int64(1), int64(1)
		for _, prefix := range []string{"kilo", "mega", "giga", "tera", "peta", "exa"} {
			decimal *= 1000
			binary *= 1024
			letter := prefix[:1]
			for _, name := range []string{letter + "b", letter + "byte", prefix + "byte"} {
				units[name] = decimal
			}
			for _, name := range []string{letter, letter + "i", letter + "ib", prefix[:2] + "bibyte"} {
				units[name] = binary
			}
		}
		return units
	}()

	plainMarks = strings.NewReplacer("−", "-", "\u00a0", " ", "\u202f", " ", "\u2009", " ", "’", "'")
	quantity   = regexp.MustCompile(`^([+-]?)([\d.,](?:[\d.,' _]{0,60}\d)?)(?:[eE]([+-]?\d{1,2}))? *([A-Za-z]*)$`)
	// grouped also allows India's 12,34,567.
	grouped   = regexp.MustCompile(`^(\d*|[1-9]\d{0,2}(_\d{3})+|[1-9]\d?(_\d\d)+_\d{3})$`)
	twoFaced  = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
	allDigits = regexp.MustCompile(`^\d+$`)
)

// Unit returns the bytes in a unit such as "GB" or "mebibytes", and zero for any
// other word. KB is 1,000 bytes, and KiB or K is 1,024.
func Unit(word string) int64 {
	word = strings.ToLower(word)
	if strings.HasSuffix(word, "bytes") {
		word = strings.TrimSuffix(word, "s")
	}
	return units[word]
}

// Parse reads a number of bytes such as "2048", "1,024" or "-1.5 GiB". A fraction of
// a unit is rounded.
func Parse(s string) (int64, error) {
	n, err := Notation{}.Bytes(s)
	if errors.Is(err, ErrAmbiguous) {
		err = fmt.Errorf("%w: leave the mark out", err)
	}
	return n, err
}

// A Notation is what is known of how some numbers are written.
type Notation struct {
	Mark Mark
	// Exact says that a program wrote the number with all its digits, so that 5e9 is
	// not what a spreadsheet has rounded. Its mark is then a point.
	Exact bool
	// Unit is the bytes in a size of 1 that has no unit of its own. Default 1.
	Unit int64
}

// Bytes is [Parse] in this notation.
func (n Notation) Bytes(s string) (int64, error) {
	if whole, err := strconv.ParseInt(s, 10, 64); err == nil && n.Unit <= 1 {
		return whole, nil
	}
	parts := quantity.FindStringSubmatch(normalize(s))
	if parts == nil {
		return 0, errNoSize
	}
	unit := max(n.Unit, 1)
	if parts[4] != "" {
		unit = Unit(parts[4])
	}
	if unit == 0 {
		return 0, errNoSize
	}
	return n.multiply(parts, unit, errNoSize)
}

// Count reads a whole number that has no unit.
func (n Notation) Count(s string) (int64, error) {
	if whole, err := strconv.ParseInt(s, 10, 64); err == nil {
		return whole, nil
	}
	parts := quantity.FindStringSubmatch(normalize(s))
	if parts == nil || parts[4] != "" {
		return 0, errNotWhole
	}
	return n.multiply(parts, 1, errNotWhole)
}

// normalize gives s plain digits and spaces, and any sign in front: accountants write
// (5) or 5- for -5.
func normalize(s string) string {
	s = strings.TrimSpace(plainMarks.Replace(width.Fold.String(s)))
	if strings.HasPrefix(s, "(") && strings.HasSuffix(s, ")") {
		return "-" + s[1:len(s)-1]
	}
	if unsigned, ok := strings.CutSuffix(s, "-"); ok {
		return "-" + unsigned
	}
	return s
}

// multiply returns so many units as the parts of a quantity say.
func (n Notation) multiply(parts []string, unit int64, malformed error) (int64, error) {
	sign, digits, exponent := parts[1], parts[2], parts[3]
	if n.Exact {
		n.Mark = Point
	}
	if exponent == "" && isAmbiguous(digits, n.Mark, unit) {
		return 0, ErrAmbiguous
	}
	whole, fraction, ok := splitNumber(digits, n.Mark)
	if !ok {
		return 0, malformed
	}
	power, _ := strconv.Atoi(exponent)
	if !n.Exact && power > len(fraction) {
		return 0, errors.New("is in scientific notation, and may have lost digits: write it as a whole number")
	}
	value, _ := new(big.Rat).SetString(fmt.Sprintf("%s0%s.%s0e%d", sign, whole, fraction, power))
	value.Mul(value, big.NewRat(unit, 1))
	if unit == 1 && !value.IsInt() {
		return 0, errNotWhole
	}
	product, err := strconv.ParseInt(value.FloatString(0), 10, 64)
	if err != nil {
		return 0, errors.New("does not fit in 64 bits")
	}
	return product, nil
}

// isAmbiguous reports whether digits is like 1.024 or 1,024, where the usual
// reading cannot be relied on.
func isAmbiguous(digits string, mark Mark, unit int64) bool {
	if mark == Point || mark == Comma || !twoFaced.MatchString(digits) {
		return false
	}
	if unit == 1 {
		return strings.Contains(digits, ".")
	}
	return mark == Either
}

// splitNumber returns the digits on each side of the decimal mark.
func splitNumber(digits string, mark Mark) (whole, fraction string, ok bool) {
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
		if grouped.MatchString(whole) && allDigits.MatchString(strings.ReplaceAll(whole, "_", "")+fraction) {
			return strings.ReplaceAll(whole, "_", ""), fraction, true
		}
	}
	return "", "", false
}
