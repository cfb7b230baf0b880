package quotaweb_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func (s scene) chooseDates(from, to string) {
	s.b.Eval(fmt.Sprintf("(document.querySelector('[name=from]').value = %q, document.querySelector('[name=to]').value = %q)", from, to))
	s.click("period", "Show")
}

func eachPeriodHasItsFigures(t *testing.T, s scene) {
	s.add("today", 0, 1, 1_000_001)
	s.add("yesterday", 1, 20, 20_000_020)
	s.add("week", 6, 300, 300_000_300)
	s.add("month", 29, 4000, 4_000_004_000)
	s.add("older", 40, 50_000, 50_000_050_000)
	shows := func(dates, bytes, files, users, leader string) {
		t.Helper()
		assert.Contains(t, s.b.Text("#period h2"), dates)
		assert.Regexp(t, `\s`+bytes+` bytes\s+Files\s+`+files+`\s+Users\s+`+users+`$`, s.b.Text(".totals"))
		assert.Regexp(t, `^1\s+`+leader+`\s`, s.b.Text("#top tbody"))
		assert.Equal(t, users, s.b.Eval("document.querySelectorAll('#top tbody tr').length"))
	}
	s.open("")
	shows("23 Feb to 1 Mar 2026, so far", "321,000,321", "321", "3", "week")
	s.click("period", "Yesterday")
	shows("28 Feb 2026", "20,000,020", "20", "1", "yesterday")
	fits(t, s.b, "yesterday")
	s.click("period", "Today")
	shows("1 Mar 2026", "1,000,001", "1", "1", "today")
	s.click("period", "30 days")
	shows("31 Jan to 1 Mar 2026", "4,321,004,321", "4,321", "4", "month")

	s.chooseDates("2026-01-20", "2026-02-23")
	shows("20 Jan to 23 Feb 2026", "54,300,054,300", "54,300", "3", "older")
	assert.Contains(t, s.b.Text("#period"), "These totals may be too low")
	fits(t, s.b, "dates")
	s.chooseDates("2026-02-23", "2026-01-20")
	assert.Contains(t, s.b.Text("[role=alert]"), "The first, 2026-02-23, is after the last, 2026-01-20.")
}

func aLinkKeepsThePlace(t *testing.T, s scene) {
	for i := range 20 {
		s.add(fmt.Sprint("user", i), i%7, 1, 1000)
	}
	opensAt := func(id, heading string) {
		t.Helper()
		assert.Contains(t, s.b.Text("#"+id+" h2"), heading)
		assert.Equal(t, "true", s.b.Eval(fmt.Sprintf("Math.abs(document.getElementById(%q).getBoundingClientRect().top) < 40", id)))
	}
	for _, width := range []int{960, 320} {
		s.b.Resize(width, 600)
		s.open("")
		s.click("leaders", "Files")
		s.click("leaders", "Yesterday")
		opensAt("leaders", "by files 28 Feb 2026")

		s.click("leaders", "user1")
		assert.Contains(t, s.b.Text("#period h2"), "Yesterday")
		s.click("period", "7 days")
		opensAt("period", "Last 7 days")
		s.chooseDates("2026-02-27", "2026-02-28")
		opensAt("period", "27 Feb to 28 Feb 2026")
		assert.Equal(t, "User user1", s.b.Text("h1"))

		s.click("age", "All users")
		assert.Contains(t, s.b.Text("#leaders h2"), "by files 27 Feb to 28 Feb 2026")
	}
}

func emptyStore(t *testing.T, s scene) {
	s.open("")
	assert.Regexp(t, `(?s)^Nothing is counted in redis://cache yet.*quota add alice`, s.b.Text("#empty"))
	fits(t, s.b, "empty")

	s.add("bob", 100, 1, 1000)
	s.click("age", "Reload")
	s.click("empty", "See 23 Oct to 21 Nov 2025")
	assert.Contains(t, s.b.Text("#top"), "bob")

	require.Equal(t, http.StatusOK, s.startUpload(s.url, "alice", 5000)())
	s.open("")
	assert.Regexp(t, `alice\s+4.9 KiB`, s.b.Text("#top"))
}

func justAfterMidnight(t *testing.T, s scene) {
	s.clock.Advance(12*time.Hour - time.Minute)
	s.add("early", 0, 1, 1000)
	s.open("?days=1")
	assert.Contains(t, s.b.Text("#top"), "early")

	s.add("late", 0, 1, 1000)
	s.clock.Advance(2 * time.Minute)
	s.add("owl", 0, 1, 1000)
	s.open("?days=1")
	assert.Contains(t, s.b.Text("#period h2"), "2 Mar 2026")
	assert.Contains(t, s.b.Text("#top"), "owl")
	assert.NotContains(t, s.b.Text("#top"), "early")
	s.click("period", "Yesterday")
	assert.Regexp(t, `(?s)early.*late`, s.b.Text("#top"), "yesterday has its last minute")
}
