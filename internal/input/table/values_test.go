package table

import (
	"bytes"
	"encoding/csv"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

func zone(t testing.TB, name string) *time.Location {
	loc, err := time.LoadLocation(name)
	require.NoError(t, err)
	return loc
}

func TestParseTime(t *testing.T) {
	shanghai := zone(t, "Asia/Shanghai")
	for want, spellings := range map[string][]string{
		"2026-03-01 00:00:00": {
			"2026-03-01", "2026/3/1", "2026.03.01", "20260301", "1 Mar 2026", "01-MAR-26", "March 1, 2026", "Sunday, March 1st, 2026",
			"01.03.2026", "1. 3. 2026", "2026年3月1日", "2026-03-01 12:00 AM", "Mar. 1, 2026",
		},
		"2026-03-01 23:30:00": {
			"2026-03-01 23:30:00", "2026-03-01T23:30", "2026-03-01T23:30:00", "2026-03-01 23:30:00.000", "2026-03-01 11:30 PM", "20260301233000",
			"2026-03-01T15:30:00Z", "2026-03-01 15:30:00 UTC", "2026-03-01 15:30:00+00", "2026-03-01T10:30:00-0500", "20260301T153000Z",
			"2026-03-01 23:30:00 +0800 CST", "Sun, 01 Mar 2026 15:30:00 GMT", "Sun Mar  1 15:30:00 UTC 2026", "01/Mar/2026:21:00:00 +0530",
			"Sun Mar 01 2026 23:30:00 GMT+0800 (China Standard Time)", "2026-03-01T23:30+08:00[Asia/Shanghai]", "March 1, 2026 at 11:30\u202fPM",
			"1772379000", "1772379000.25", "1772379000000", "1772379000000000", "1772379000000000000", "2026年3月1日 23:30",
			"2026-03-01 10:30:00.000 America/New_York", "2026-03-01T16:30[Europe/Berlin]", "1.772379E9", "1.772379e+12",
		},
		"2026-03-13 00:00:00": {"13/03/2026", "3/13/2026"},
		"2026-03-03 00:00:00": {"03/03/2026"},
	} {
		for _, s := range spellings {
			got, err := ParseTime(s, shanghai, "")
			assert.NoError(t, err, s)
			assert.Equal(t, want, got.Format(time.DateTime), s)
		}
	}
	for s, cause := range map[string]string{
		"03/04/2026": "--date-order", "13/04/26": "--date-order", "46082": "spreadsheet", "46082.5": "spreadsheet", "2026-02-30": "calendar",
		"2026-03-01 10:00 CST": "zone CST", "2026-03-01 25:00": "not a date", "soon": "not a date", "0": "not a date", "2026": "not a date",
		"1.77238E+12": "not a date", "0000-00-00 00:00:00": "calendar", "1 Foo 2026": "not a date", "10:00": "not a date",
		"2026-03-01 10:00 Mars/Olympus": "not known",
	} {
		_, err := ParseTime(s, shanghai, "")
		assert.ErrorContains(t, err, cause, s)
	}
	for order, want := range map[DateOrder]string{DayFirst: "2026-04-03", MonthFirst: "2026-03-04"} {
		got, err := ParseTime("03/04/26", shanghai, order)
		require.NoError(t, err)
		assert.Equal(t, want, got.Format(time.DateOnly))
	}
}

func TestSkippedMidnightStaysOnItsDate(t *testing.T) {
	for _, s := range []string{"2021-09-05", "2021-09-05 00:30:00", "5 Sep 2021"} {
		got, err := ParseTime(s, zone(t, "America/Santiago"), "")
		require.NoError(t, err)
		assert.Equal(t, "2021-09-05", quota.DayOf(got).String(), s)
	}
}

func TestEscapeUser(t *testing.T) {
	for user, want := range map[string]string{
		"007": "007", "o'brien": "o'brien", "'bob": "'bob", `corp\ann`: `corp\ann`, "a@b.c": "a@b.c", "张三": "张三",
		"=1+1": "'=1+1", "+1": "'+1", "-1": "'-1", "@a": "'@a", "'=1": "''=1", "1.23E+17": "'1.23E+17", `\N`: `'\\N`,
		" a": "' a", "a ": `'a\u0020`, "a\r\nb": `'a\r\nb`, "\x1b[2J": `'\x1b[2J`,
	} {
		assert.Equal(t, want, EscapeUser(user))
	}
}

func TestEveryUserSurvivesExport(t *testing.T) {
	piece := rapid.OneOf(rapid.StringN(1, 3, -1), rapid.SampledFrom([]string{
		"'", `"`, `\`, " ", "\u00a0", "\n", "\r", "\t", ",", ";", "=", "-", `\N`, "NULL", "1.23E+17", "1.0", "user", `="`, "\ufeff", "\ufffd", `\u0020`, "\x01",
	}))
	rapid.Check(t, func(t *rapid.T) {
		users := rapid.SliceOfN(rapid.Map(rapid.SliceOfN(piece, 1, 4), func(s []string) string { return strings.Join(s, "") }), 50, 50).Draw(t, "users")
		var file bytes.Buffer
		w := csv.NewWriter(&file)
		require.NoError(t, w.Write([]string{"user", "day", "files", "bytes"}))
		for _, user := range users {
			cell := EscapeUser(user)
			require.Equal(t, text.Safe(cell), cell)
			require.NotContains(t, "=+-@", cell[:1])
			require.NoError(t, w.Write([]string{cell, "2026-03-01", "1", "2"}))
		}
		w.Flush()
		r, err := NewReader("export.csv", &file, Options{})
		require.NoError(t, err)
		for _, user := range users {
			row, err := r.Next()
			require.NoError(t, err)
			require.Equal(t, user, row.User)
		}
	})
}

func FuzzValues(f *testing.F) {
	for _, s := range []string{"Sun, 01 Mar 2026 11:30:00 pm GMT+8", "20260301T153000Z", "5.9.2021", `'\x1b `} {
		f.Add(s)
	}
	santiago := zone(f, "America/Santiago")
	f.Fuzz(func(t *testing.T, s string) {
		if at, err := ParseTime(s, santiago, ""); err == nil {
			require.False(t, quota.DayOf(at).IsZero())
		}
		if utf8.ValidString(s) {
			user, err := parseName(Cell{sheet, strings.TrimSpace(EscapeUser(s))})
			require.NoError(t, err)
			require.Equal(t, s, user)
		}
	})
}
