package table

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

var (
	// ruledLine also matches the end of PostgreSQL's COPY data, and Markdown's fence.
	ruledLine = regexp.MustCompile(`^(\\\.|\x60{3}|[-+|=:,;\s]*(---|===)[-+|=:,;\s]*)$`)
	// rowCount matches what psql, sqlcmd, mysql and SQL*Plus print under a result.
	rowCount = regexp.MustCompile(`^(?:\((\d+) rows?( affected)?\)$|(\d+) rows? (in set|selected))`)
)

// totalLabels says of each whether it is too odd a name for a user.
var totalLabels = map[string]bool{
	"total": false, "totals": false, "sum": false, "summe": false, "gesamt": false,
	"grand total": true, "subtotal": true, "total général": true, "total general": true, "gesamtergebnis": true,
	"合计": true, "总计": true, "小计": true, "合計": true, "総計": true, "總計": true, "итого": true,
}

// runningSums follows the rows of delimited text, to know the lines that sum them up.
type runningSums struct {
	records  int // since the last count of rows
	all, run sum // of the rows so far, and of those since the last total
	lastUser string
	// suspect is the bytes of a first row that is labelled as a total.
	suspect int64
}

type sum struct {
	rows int
	quota.Usage
}

func (s *sum) add(u quota.Usage) {
	s.rows, s.Files, s.Bytes = s.rows+1, s.Files+u.Files, s.Bytes+u.Bytes
}

// isFooter reports whether the current line, which is no row, is one that a tool
// prints around rows.
func (r *Reader) isFooter() (bool, error) {
	line := strings.TrimSpace(r.Raw())
	m := rowCount.FindStringSubmatch(line)
	if m == nil {
		return ruledLine.MatchString(line), nil
	}
	records := r.runningSums.records
	if r.runningSums.records = 0; number[int](m[1]+m[3]) != records {
		return true, fmt.Errorf("the footer says %s, and there are %d: the file is cut short or was edited", text.Safe(line), records)
	}
	return true, nil
}

// setAsideFooter takes what became of the current line, and changes that if the
// line is a footer or a total.
func (r *Reader) setAsideFooter(row *Row, err error) error {
	if (err != nil || row.Skip == Filtered) && len(r.raw) <= bufferSize {
		if is, err := r.isFooter(); is {
			*row = Row{Skip: Footer}
			return err
		}
	}
	t := &r.runningSums
	if t.records++; row.Skip == Filtered {
		return nil
	}
	if label, odd := r.totalLabel(err != nil); label != "" {
		usage := (&rowReader{Mapper: r.mapper, cells: r.cells}).usage()
		adds := func(s sum) bool {
			// Two users may well have equal rows.
			enough := s.rows > 1 || s.rows == 1 && (odd || err != nil)
			return enough && s.Bytes == usage.Bytes && (s.Files == usage.Files || !r.mapper.inInput(Files))
		}
		switch {
		case adds(t.all) || adds(t.run):
			t.run, *row = sum{}, Row{Skip: Footer}
			return nil
		case odd:
			return fmt.Errorf("%s looks like a total and no user, and is not the sum of the rows above it: remove the row", show(label))
		case err == nil:
			if t.all.rows == 0 {
				t.suspect = usage.Bytes
			}
			r.opts.Notes.Warn("%s: %s was taken as a user. If the row is a total, remove it", place(r.name, r.line), show(label))
		}
	}
	if err == nil {
		t.all.add(row.Usage)
		t.run.add(row.Usage)
		t.lastUser = row.User
	}
	return err
}

// totalLabel returns the user's cell, or the first one of a bad row, if it reads like
// "Total" or "ann Total".
func (r *Reader) totalLabel(bad bool) (label string, odd bool) {
	const suffix, longest = " total", len("total général")
	if i, found := r.mapper.Position(User); found && len(r.cells) >= r.widths[0] {
		if label = r.cells[i].Text; label == "" && bad {
			label = r.cells[0].Text
		}
	}
	if label == "" || label[len(label)-1] <= '9' {
		return "", false
	}
	if rest, ok := strings.CutPrefix(label, r.runningSums.lastUser); ok && strings.EqualFold(rest, suffix) {
		return label, true
	}
	if len(label) > longest {
		return "", false
	}
	if odd, known := totalLabels[strings.ToLower(strings.TrimSuffix(label, ":"))]; known {
		return label, odd
	}
	return "", false
}

// checkEnd looks at delimited text once it has ended.
func (r *Reader) checkEnd() error {
	if r.lines.unended && r.runningSums.records > 0 {
		r.opts.Notes.Warn("%s: the last line has no end, so its last value may be cut short", place(r.name, r.lines.number))
	}
	if t := r.runningSums; t.suspect != 0 && t.all.rows > 2 && t.all.Bytes == 2*t.suspect {
		return fmt.Errorf("%s: the first row is the total of the others: remove it", place(r.name, 0))
	}
	return nil
}
