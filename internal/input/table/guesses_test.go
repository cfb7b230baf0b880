package table

import (
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/input/notes"
)

// A guess is input, and the start of what each of its rows must read as, with
// "; " between them.
type guess struct {
	input string
	opts  Options
	want  string
}

func checkGuesses(t *testing.T, guesses map[string]guess) {
	for name, g := range guesses {
		got, want := readAll(strings.NewReader(g.input), g.opts), strings.Split(g.want, "; ")
		if assert.Len(t, got, len(want), name) {
			for i := range want {
				assert.Regexp(t, "^"+strings.ReplaceAll(`\Q`+want[i]+`\E`, "…", `\E.*\Q`), got[i], name)
			}
		}
	}
}

func dialects() map[string]guess {
	const csv = "user,name,day,bytes\n"
	// In these, a bar is a tab and D is a day and a size.
	tsv := func(rows string) string {
		return strings.NewReplacer("|", "\t", "D", "2026-03-01\t5").Replace("user|name|day|bytes\n" + rows)
	}
	commas := func(rows string) string { return csv + strings.ReplaceAll(rows, "D", "2026-03-01,5") }
	return map[string]guess{
		"quote that never closes": {input: tsv("a|\"x|D\nb|y|D\n"), want: "a 2026; b 2026"},
		"quotes around a word":    {input: tsv("a|\"Best\" song|D\n\"b\"|y|D\n"), want: `a 2026; "b" 2026`},
		"quotes in one line":      {input: "user\ta\tb\tday\tbytes\nu\t\"x\ty\"\t2026-03-01\t5\n", want: "u 2026"},
		"Excel's TSV":             {input: tsv("\"a\"|\"two\nlines\"|D\nb|\"x\"y|D\n"), want: "a 2026; bad f:4: text follows a closing quote"},
		"line break at the end":   {input: "user\tday\tbytes\tname\na\t2026-03-01\t5\t\"two\nlines\"\nb\t2026-03-01\t5\tx\n", want: "a 2026; b 2026"},
		"escaped break and tab":   {input: tsv("a|x\\\ny|D\nb|x\\|y|D\n"), want: "a 2026; b 2026"},
		"folder at the end":       {input: "user\tday\tbytes\tdir\na\t2026-03-01\t5\tC:\\\nb\t2026-03-01\t5\tC:\\\n", want: "a 2026; b 2026"},
		"domains":                 {input: tsv(`CORP\tom|x|D` + "\n" + `\\host|x|D` + "\n"), want: `CORP\tom 2026; \\host 2026`},
		"both kinds of backslash": {input: tsv(`a\\b|x|D` + "\n" + `CORP\ann|x|D` + "\n"), want: `a\b 2026; bad f:3: "\a" is no escape`},
		"padded BINARY":           {input: tsv(`ann\0\0|x|D` + "\n"), want: "bad f:2: …has a NUL in it"},
		"swallowed rows":          {input: commas("a,\"x,D\nb,y,D\nc,27\",D\n"), want: "fatal f:2: a quote opens here…--dialect plain"},
		"swallowed no more":       {commas("a,\"x,D\nb,y,D\nc,27\",D\n"), Options{Dialect: Plain}, "a 2026; b 2026; c 2026"},
		"swallowed on purpose":    {commas("a,\"x,D\nb,y,D\nc,27\",D\n"), Options{Dialect: Standard}, "a 2026"},
		"two readings":            {input: commas(`"CORP\\bob",x,D` + "\n"), want: "bad f:2: a backslash in the row may be"},
		"not as export quotes":    {input: head + `"a\\b",2026-03-01,1,5` + "\n" + `a\\b,2026-03-01,1,5` + "\n", want: `bad f:2: a backslash in the row may be; a\\b 2026`},
		"settled by a flag":       {commas(`"CORP\\bob",x,D` + "\n"), Options{Dialect: MySQL}, `CORP\bob 2026`},
		"settled by a row":        {input: commas(`a,"\"x",D` + "\n" + `"CORP\\bob",x,D` + "\n"), want: `a 2026; CORP\bob 2026`},
		"quoted folder":           {input: commas(`a,"C:\",D` + "\n" + `b,"x",D` + "\n"), want: "a 2026; b 2026"},
		"bars from psql":          {input: "user|name|day|bytes\na|\"x|2026-03-01|5\nb|y|2026-03-01|5\n(2 rows)\n", want: "a 2026; b 2026"},
	}
}

func TestDialects(t *testing.T) { checkGuesses(t, dialects()) }

func footers() map[string]guess {
	const rows = head + "a,2026-03-01,1,5\nb,2026-03-01,1,7\n"
	return map[string]guess{
		"psql":                    {input: " user | day | bytes\n------+-----+------\n a | 2026-03-01 | 5\n(1 row)\n", want: "a 2026"},
		"mysql -t":                {input: "+---+---+\n| user | day | bytes |\n+---+---+\n| a | 2026-03-01 | 5 |\n+---+---+\n1 row in set (0.00 sec)\n", want: "a 2026"},
		"sqlcmd":                  {input: "user,day,bytes\n----,---,-----\na,2026-03-01,5\n\n(1 rows affected)\n", want: "a 2026"},
		"COPY":                    {input: rows + "\\.\n", want: "a 2026; b 2026"},
		"rows are gone":           {input: rows + "(3 rows)\n", want: "a 2026; b 2026; bad f:4: the footer says (3 rows), and there are 2"},
		"dated total":             {input: rows + "TOTAL,2026-03-01,2,12\n", want: "a 2026; b 2026"},
		"undated total":           {input: rows + "合计,,2,12\n", want: "a 2026; b 2026"},
		"subtotals":               {input: head + "a,2026-03-01,1,5\na Total,,1,5\nb,2026-03-01,1,7\nb Total,,1,7\nGrand Total,,2,12\n", want: "a 2026; b 2026"},
		"total in another column": {input: "id,user,day,bytes\n1,a,2026-03-01,5\nTotal,,,5\n", want: "a 2026"},
		"wrong total":             {input: rows + "Grand Total,2026-03-01,3,20\n", want: "a 2026; b 2026; bad f:4: …looks like a total"},
		"user named so":           {input: head + "a,2026-03-01,1,5\ntotal,2026-03-01,1,5\n", want: "a 2026; total 2026"},
		"total on top":            {input: head + "Total,2026-03-01,2,12\n" + rows[len(head):], want: "Total; a; b; fatal f: the first row is the total"},
		"array cut":               {input: "[\n" + `{"user":"a","day":20260301,"bytes":5}`, want: "a 2026; fatal f:2: the JSON array never closes"},
		"array's end cut":         {input: "{\n" + `"user":"a","day":20260301,"bytes":5}]`, want: "a 2026; fatal f:2: a JSON array closes that never opened"},
	}
}

func TestFooters(t *testing.T) { checkGuesses(t, footers()) }

func TestColumnsWithTwoReadings(t *testing.T) {
	const sized, unsized = `{"user":"a","day":20260301,"size":5,"kind":"x"}` + "\n", `{"user":"b","day":20260301}` + "\n"
	day, sums := map[string]string{"dt": "2026-03-01"}, Options{NullIsZero: true}
	where := func(conditions ...string) Options {
		parsed, err := ParseConditions(conditions)
		require.NoError(t, err)
		return Options{Where: parsed, NullIsZero: true}
	}
	checkGuesses(t, map[string]guess{
		"date and a job's time": {input: "user,date,bytes,ts\na,2026-03-01,5,1772442000\n", want: "bad f:2: …--columns day=date or --columns time=ts"},
		"folder and job's time": {"user,files,bytes,created_at\na,2,5,2026-03-02 03:00\n", Options{Constants: day}, "bad f:2: …--columns day=dt"},
		"a snapshot's folder":   {"user,bytes,created_at\na,5,2026-02-02 03:00\n", Options{Constants: day}, "a 2026-02-02"},
		"time of a folder":      {head + "a,2026-03-01,1,5\n", Options{Constants: map[string]string{"ts": "2026-03-09"}}, "a 2026-03-01"},
		"three columns":         {input: "user,year,month,day,bytes\na,2026,3,1,5\n", want: "a 2026-03-01"},
		"month and day":         {"user,bytes\na,5\n", Options{Constants: map[string]string{"month": "2026-03", "day": "01"}}, "a 2026-03-01"},
		"day as a midnight":     {"user,day,bytes\na,2026-03-01 00:00:00,5\n", Options{SourceLocation: zone(t, "Asia/Shanghai")}, "a 2026-03-01"},
		"time at midnight":      {"user,time,bytes\na,2026-03-01 00:00:00,5\n", Options{SourceLocation: zone(t, "Asia/Shanghai")}, "a 2026-02-28"},
		"unnamed aggregates":    {input: "user,day,count(1),sum(size)\na,2026-03-01,4,5\n", want: "a 2026-03-01 4 5"},
		"null left out":         {sized + unsized, sums, "a 2026-03-01 1 5; b 2026-03-01 1 0"},
		"no size at all":        {unsized, sums, "bad f:1: no bytes column"},
		"size by another name":  {`{"user":"a","day":20260301,"files":1,"weight":5}`, sums, `bad f:1: the object has no size, unless "weight" is`},
		"filter on a null":      {sized + unsized, where("kind!=x"), "b 2026"},
		"filter with a typo":    {sized, where("knid!=x"), `bad f:1: --where names "knid"`},
		"filter under a title":  {"Uploads,,,\nuser,day,bytes,ok\na,2026-03-01,5,t\nb,2026-03-01,5,f\n", where("ok=1"), "a 2026"},
		"net of deletes":        {head + "a,2026-03-01,1,-5\nb,2026-03-01,0,-5\n", Options{UploadsOnly: true}, "bad f:2: …--uploads-only cannot part them"},
		"too wide a row":        {input: head + strings.Repeat(",", MaxColumns) + "\n", want: "bad f:2: there are more columns than the limit"},
	})
}

func TestSoftDeletes(t *testing.T) {
	const live, own = "", "2026-03-01"
	for column, values := range map[string]map[string][]string{
		"deleted_at": {
			live: {
				"", "0", "-1", "0000-00-00 00:00:00", "0001-01-01T00:00:00Z", "1000-01-01", "1753-01-01 00:00:00.000", "1/1/1900", "1970-01-01 08:00:01",
				"1971-01-01", "2000-01-01 00:00:00", "2038-01-19 03:14:07", "2147483647", "4294967295", "2099-12-31", "12/31/9999", "99991231",
				"253402300799", "32503680000000", "9223372036854775807", "9999-12-31 23:59:59+00", "infinity", "-infinity", "4713-01-01 BC",
			},
			"2026-03-05": {"2026-03-05T10:00:00Z", "20260305", "1772704800", "1772704800000"},
		},
		"tombstone": {live: {"0", "253402300799000"}, own: {"1", "123456789"}},
		"del_flag": {
			live: {"0", "N", "False", `\0`, "0x00", "b'0'"},
			own:  {"1", "2", "-1", "Y", "TRUE", "\x01", "123456789", "2034567890123456789"},
		},
	} {
		mapper, err := NewMapper([]string{"user", "day", "bytes", column}, Options{Columns: Columns{Deleted: column}})
		require.NoError(t, err)
		for want, texts := range values {
			for _, text := range texts {
				row, err := mapper.Row([]Cell{{sheet, "a"}, {sheet, own}, {sheet, "1"}, {sheet, text}})
				assert.NoError(t, err, text)
				assert.Equal(t, want, row.Deleted.String(), text)
			}
		}
	}
}

func TestEveryGuessIsNoted(t *testing.T) {
	n := &notes.Notes{}
	input := gzipped(t, "uid;time;Size (MB);qty;creator_id;deleted;deleted_at;state\n7;2026-03-01 10:00;1;3;8;0;2026-03-02;ok")
	readAll(strings.NewReader(input), Options{Notes: n, Columns: Columns{Bytes: "size_mb"}, SourceLocation: time.FixedZone("+08:00", 8*3600)})
	assert.Equal(t, []string{
		"format: CSV with semicolons, UTF-8, gzip",
		"columns: user=uid (creator_id could be the user too), time=time, each row is one file (qty could be the files too), " +
			"bytes=Size (MB) in MB; not used: creator_id, qty, state",
		"times: days are those of UTC, and times without a zone are in +08:00 (--source-tz)",
		"deletes: rows that deleted or deleted_at marks, on the day of the delete if it is given, or else of the upload (state could mark them too: see --where)",
	}, n.Assumptions())
	require.Len(t, n.Warnings(), 2)
	assert.Contains(t, n.Warnings()[0], "though its flag is off")
	assert.Contains(t, n.Warnings()[1], "f:2: the last line has no end")
}

// allocated returns how many bytes f allocates.
func allocated(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

// The first release took a hundred times the size of such a row.
func TestTooWideARowIsRefusedBeforeItIsSplit(t *testing.T) {
	const size = 2_000_000
	for _, input := range []string{
		head + strings.Repeat(",", size), head + strings.Repeat(`"",`, size/3), strings.Repeat(",", size),
		head + "\"\n\"" + strings.Repeat(",", size), `{"a":0` + strings.Repeat(`,"":0`, size/5) + "}",
	} {
		var got []string
		assert.Less(t, allocated(func() { got = readAll(strings.NewReader(input), Options{}) }), uint64(20*size))
		require.Len(t, got, 1)
		assert.Regexp(t, "more columns than the limit|no user column", got[0])
	}
}
