package table

import (
	"errors"
	"fmt"

	"github.com/quota/quota/internal/input/size"
)

func (m *Mapper) count(c Cell) (int64, error) {
	if n, ok := shortNumber(c.Text); ok {
		return n, nil
	}
	n, err := size.Notation{Mark: m.opts.Decimal, Exact: c.Kind == Number}.Count(c.Text)
	return n, badNumber(c, err)
}

func (m *Mapper) bytes(c Cell) (int64, error) {
	if n, ok := shortNumber(c.Text); ok && m.unit == "" {
		return n, nil
	}
	n, err := size.Notation{Mark: m.opts.Decimal, Exact: c.Kind == Number, Unit: size.Unit(m.unit)}.Bytes(c.Text)
	return n, badNumber(c, err)
}

func badNumber(c Cell, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, size.ErrAmbiguous):
		return fmt.Errorf("%s %w: choose with --decimal point or --decimal comma", show(c.Text), err)
	}
	return fmt.Errorf("%s %w", show(c.Text), err)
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
