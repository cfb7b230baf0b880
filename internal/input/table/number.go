package table

import (
	"errors"
	"fmt"
	"math"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/input/size"
)

func (r *rowReader) usage() quota.Usage {
	usage := quota.Usage{Files: 1, Bytes: r.size()}
	counted := r.Has(Files) && (r.opts.NullIsZero || !r.cell(Files).isEmpty())
	if counted {
		usage.Files = r.amount(Files)
	}
	if usage.Bytes >= 0 || counted && !r.opts.Images {
		return usage
	}
	role, advice := Bytes, "a delete needs a files column that says -1"
	if r.Has(BytesHigh) {
		role = BytesHigh
	}
	if r.opts.Images {
		advice = "it may stand for unknown, or be an unsigned number that was sent as signed"
	}
	r.fail(role, fmt.Errorf("no file has a negative size, such as %d: %s", usage.Bytes, advice))
	return usage
}

// amount takes a null for zero also beside a number of files, which makes the row
// a total.
func (r *rowReader) amount(role Role) int64 {
	c := r.cell(role)
	if n, isPlain := shortNumber(c.Text); isPlain && (role != Bytes || r.unit == "") {
		return n
	}
	switch isZero := c.Kind == Null && (r.opts.NullIsZero || !r.cell(Files).isEmpty()); {
	case !r.Has(role):
		return 0
	case !isZero && role == Bytes:
		return read(r, role, r.bytes)
	case !isZero:
		return read(r, role, r.count)
	}
	if r.first(nullSize) {
		r.opts.Notes.Assume(notes.Rows, "a null or missing %s is zero", bare(r.names[r.position[role]]))
	}
	return 0
}

func (r *rowReader) size() int64 {
	if !r.Has(BytesHigh) {
		return r.amount(Bytes)
	}
	high, low := r.amount(BytesHigh), r.amount(BytesLow)
	sum, err := quota.Usage{Bytes: high << 30}.Add(quota.Usage{Bytes: low})
	if err != nil || high > math.MaxInt64>>30 || high < math.MinInt64>>30 {
		r.fail(BytesHigh, fmt.Errorf("%d GiB and %d bytes do not fit in 64 bits", high, low))
	}
	return sum.Bytes
}

func (m *Mapper) count(c Cell) (int64, error) {
	n, err := size.Notation{Mark: m.opts.Decimal, Exact: c.Kind == Number}.Count(c.Text)
	return n, badNumber(c, err)
}

func (m *Mapper) bytes(c Cell) (int64, error) {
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
