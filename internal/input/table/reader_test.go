package table

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/quota/quota/internal/input/size"
	"github.com/quota/quota/internal/input/unpack"
	"github.com/quota/quota/internal/text"
)

const (
	head  = "user,day,files,bytes\n"
	clean = head + "007,2026-03-01,2,1024\nzoé,2026-03-02,-1,-5\n"
	lined = `{"user":"007","day":"2026-03-01","files":2,"bytes":1024}` + "\n" + `{"bytes":-5,"files":"-1","user":"zo\u00e9","day":20260302}` + "\n"
)

var cleanRows = []string{"007 2026-03-01 2 1024", "zoé 2026-03-02 -1 -5"}

// readAll describes each row, bad row and fatal error.
func readAll(input io.Reader, opts Options) (got []string) {
	r, err := NewReader("f", input, opts)
	for err == nil {
		var row Row
		row, err = r.Next()
		if bad, ok := errors.AsType[*RowError](err); ok {
			got, err = append(got, "bad "+bad.Error()), nil
		} else if err == nil && row.Skip == 0 {
			got = append(got, strings.TrimSpace(fmt.Sprintln(row.User, row.Day, row.Files, row.Bytes, row.ID+row.Deleted.String())))
		}
	}
	if !errors.Is(err, io.EOF) {
		got = append(got, "fatal "+err.Error())
	}
	return got
}

func encoded(t testing.TB, e encoding.Encoding, s string) string {
	s, err := e.NewEncoder().String(s)
	require.NoError(t, err)
	return s
}

func gzipped(t testing.TB, s string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, err := io.WriteString(w, s)
	require.NoError(t, errors.Join(err, w.Close()))
	return b.String()
}

type sample struct {
	input string
	opts  Options
}

func ordinaryFiles(t testing.TB) map[string]sample {
	swap := func(pairs ...string) sample { return sample{input: strings.NewReplacer(pairs...).Replace(clean)} }
	utf16 := encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), clean)
	return map[string]sample{
		"clean":               {input: clean},
		"BOM":                 {"\ufeff" + clean, Options{Encoding: "gb18030"}},
		"UTF-16":              {input: utf16},
		"UTF-16 without mark": {input: encoded(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), clean)},
		"UTF-32":              {input: encoded(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), clean)},
		"Windows-1252":        {encoded(t, charmap.Windows1252, clean), Options{Encoding: "cp1252"}},
		"GB18030": {
			encoded(t, simplifiedchinese.GB18030, strings.Replace(clean, "user", "用户", 1)),
			Options{Encoding: "GB18030", Columns: Columns{User: "用户"}},
		},
		"code page in an unused column": swap("bytes\n", "bytes,name\n", "\n", ",caf\xe9\n"),
		"gzip":                          {input: gzipped(t, utf16)},
		"CRLF":                          swap("\n", "\r\n"),
		"CR":                            swap("\n", "\r"),
		"no last newline":               {input: strings.TrimSpace(clean)},
		"semicolons":                    swap(",", ";"),
		"tabs":                          swap(",", "\t"),
		"bars and padding":              swap(",", " | "),
		"other names":                   swap(head, " Owner ID ,DATE,fileCount,Size (bytes)\n"),
		"title":                         {input: "sep=,\nUploads, \"March\n,,,\n" + clean},
		"blank rows":                    swap("\n", "\n\n, ,,\n"),
		"trailing separators":           swap("bytes\n", "bytes\n", "\n", ",\n"),
		"quotes":                        swap("007", ` "007" `, "1024", `"1,024"`, "bytes", `"bytes"`),
		"Excel's text formula":          swap("007", `"=""007"""`),
		"line break in a cell":          swap("bytes\n", "bytes,note\n", "\n", ",\"a\n\"\"b\"\",\n\nc\"\n"),
		"joined files":                  swap("zoé", "\ufeff"+head+"zoé"),
		"date and time apart":           swap("day", "date,time", "-01,", "-01,23:59,", "-02,", "-02,1:00 AM,"),
		"split size":                    swap("bytes", "bytes_high,bytes_low", "1024", "0,1024", "-5", "-1,1073741819"),
		"full-width digits":             swap("1024", "１０２４", "2026-03-02", "２０２６／３／２"),
		"trailing minus":                swap("-5", "5-"),
		"unit in the header":            {swap("bytes", "Size (KiB)", "1024", "1", "-5", "-5 B").input, Options{Columns: Columns{Bytes: "size_kib"}}},
		"decimal comma":                 {swap(",", ";", "1024", "1.024").input, Options{Decimal: size.Comma}},
		"headerless":                    {clean[len(head):], Options{Header: []string{"user", "day", "files", "bytes"}}},
		"header though one is given":    {clean, Options{Header: []string{"day", "user", "files", "bytes"}}},
		"JSON Lines":                    {input: "\n" + lined + "null\n"},
		"JSON array":                    {input: "[" + strings.Replace(lined, "\n", ",", 1) + "]"},
		"indented JSON":                 {input: strings.NewReplacer("{", "{\n  ", ",", ",\n  ").Replace(lined)},
	}
}

func TestOrdinaryFilesReadAsCleanOnes(t *testing.T) {
	for name, s := range ordinaryFiles(t) {
		assert.Equal(t, cleanRows, readAll(strings.NewReader(s.input), s.opts), name)
		assert.Equal(t, cleanRows, readAll(iotest.OneByteReader(strings.NewReader(s.input)), s.opts), name)
	}
}

func TestColumns(t *testing.T) {
	for _, c := range []struct {
		sample
		want []string
	}{
		{sample{input: ""}, nil},
		{sample{input: head}, nil},
		{sample{input: "user,day,bytes,id\na,2026-03-01,1,0012\na,2026-03-01,1,NULL\na,2026-03-01,1,N/A"}, []string{"a 2026-03-01 1 1 0012", "a 2026-03-01 1 1", "a 2026-03-01 1 1"}},
		{sample{"id,n,day,size\na,7,2026-03-01,1", Options{Columns: Columns{User: "ID", Files: "n", Bytes: ""}}}, []string{"a 2026-03-01 7 0"}},
		{sample{input: "user,day,time,bytes\na,2026-03-01,2026-03-01T23:00:00-05:00,1"}, []string{"a 2026-03-02 1 1"}},
		{
			sample{" \"a\x01\\N\n=b \x015\n", Options{Header: []string{"user", "bytes"}, Constants: map[string]string{"dt": "20260301"}, NullIsZero: true}},
			[]string{`"a 2026-03-01 1 0`, "=b  2026-03-01 1 5"},
		},
		{
			sample{head + "a,2026-03-01,NULL,1\na,2026-03-01,,1", Options{NullIsZero: true}},
			[]string{"a 2026-03-01 0 1", `bad f:3: column "files": it is empty: if that is a null which stands for zero, export it as COALESCE(..., 0)`},
		},
		{
			sample{input: "user,day,bytes,deleted\na,2026-03-01,1,0\na,2026-03-01,1,1\na,2026-03-01,1,2026-03-05 10:00:00\na,2026-03-01,1,0000-00-00 00:00:00"},
			[]string{"a 2026-03-01 1 1", "a 2026-03-01 1 1 2026-03-01", "a 2026-03-01 1 1 2026-03-05", "a 2026-03-01 1 1"},
		},
		{
			sample{`{"user":9007199254740993,"ts":1772359200,"size":1e3}`, Options{Columns: Columns{Deleted: "gone"}}},
			[]string{"9007199254740993 2026-03-01 1 1000"},
		},
	} {
		assert.Equal(t, c.want, readAll(strings.NewReader(c.input), c.opts), c.input)
	}
}

func TestParseColumns(t *testing.T) {
	columns, err := ParseColumns("user=owner, bytes = File Size,id=")
	require.NoError(t, err)
	assert.Equal(t, Columns{User: "owner", Bytes: "File Size", ID: ""}, columns)
	for _, list := range []string{"owner", "owner=user", "user=a,user=b"} {
		_, err := ParseColumns(list)
		assert.Error(t, err, list)
	}
}

func badFiles(t testing.TB) map[string]string {
	packed := gzipped(t, clean)
	return map[string]string{
		head + "\n,2026-03-01,1,1":                                  `bad f:3: column "user": it is empty`,
		head + "\\N,2026-03-01,1,1":                                 `bad f:2: column "user": it is \N`,
		head + "1.23E+17,2026-03-01,1,1":                            `bad f:2: column "user": "1.23E+17" looks like an id that a spreadsheet`,
		head + "zo\xe9,2026-03-01,1,1":                              `bad f:2: column "user": "zo\xe9" is not UTF-8: name the encoding`,
		head + strings.Repeat("a", 257) + ",2026-03-01,1,1":         `bad f:2: column "user": invalid argument: the user has 257 bytes`,
		head + "a,03/04/2026,1,1":                                   `bad f:2: column "day": "03/04/2026" may have the day or the month first`,
		head + "a,2026-03-01,1,\x1b[2J":                             `bad f:2: column "bytes": "\x1b[2J" is not a size`,
		head + "a,2026-03-01,1 KB,1":                                `bad f:2: column "files": "1 KB" is not a whole number`,
		head + "a,2026-03-01,1,":                                    `bad f:2: column "bytes": it is empty`,
		head + "a,2026-03-01,1,1,024":                               `bad f:2: the row has 5 cells, and the header has 4`,
		head + "a,2026-03-01,1":                                     `bad f:2: the row has 3 cells`,
		"user,day,bytes,note\na,2026-03-01,1,\na,2026-03-01,1,024,": `bad f:3: the row has 5 cells`,
		head + `"a"b,2026-03-01,1,1`:                                `bad f:2: text follows a closing quote`,
		"user;day;bytes\na;2026-03-01;1,250 GiB":                    `bad f:2: column "bytes": "1,250 GiB" has a mark`,
		"user,day,bytes_high,bytes_low\na,2026-03-01,8589934592,0":  `bad f:2: column "bytes_high": 8589934592 GiB and 0 bytes do not fit`,
		head + "\"a,2026-03-01,1,1\nb,2026-03-01,1,1\n":             `fatal f:2: a quote opens here and never closes`,
		head + "\"a\n\"b\",2026-03-01,1,1\n":                        `fatal f:2: a quote opens here, and on line 3 text follows`,
		"Report\nuser;day;weight\na;2026-03-01;1":                   `fatal f:2: no bytes column is among ["user", "day", "weight"]`,
		"1,2026-03-01,1,1\n" + clean:                                `fatal f:1: this row is above the header on line 2`,
		"// exported\n" + lined:                                     `fatal f:2: this is JSON, and the text above it is not`,
		`{"name":"` + "\x83\\\x83" + `"}`:                           `bad f:1: it is not JSON, and is not UTF-8`,
		"user,bytes\n":                                              `fatal f:1: no time column`,
		"uid,owner,day,bytes\n":                                     `fatal f:1: both "uid" and "owner" could be the user column`,
		"PK\x03\x04":                                                `fatal f: it is a ZIP archive`,
		packed[:len(packed)-12]:                                     `the gzip data is damaged`,
		lined + `{"user":"a",`:                                      `bad f:3: it is not JSON`,
		lined + `7`:                                                 `bad f:3: "7" is not a JSON object`,
		`{"user":1.2e17,"day":"2026-03-01","bytes":1}`:              `bad f:1: column "user": 1.2e17 is a floating-point number`,
		`{"user":"\ud800","day":"2026-03-01","bytes":1}`:            `bad f:1: column "user": "\xff" is not UTF-8`,
		`{"user":["a"],"day":"2026-03-01","bytes":1}`:               `bad f:1: column "user": "["a"]" is not a single value`,
		`{"user":"a","day":"2026-03-01","bytes":1,"bytes":2}`:       `bad f:1: both "bytes" and "bytes"`,
		`{"a":` + strings.Repeat("[", 64) + strings.Repeat("]", 64): `bad f:1: the JSON is nested deeper`,
		"[\n{\n": `fatal f:2: an object opens here and never closes`,
	}
}

func TestBadInputNamesItsPlaceAndCause(t *testing.T) {
	for input, want := range badFiles(t) {
		got := readAll(strings.NewReader(input), Options{})
		require.NotEmpty(t, got, input)
		assert.Contains(t, got[len(got)-1], want)
	}
}

func TestReadingGoesOnAfterABadRow(t *testing.T) {
	got := readAll(strings.NewReader(head+"a,b\n"+clean[len(head):]), Options{})
	assert.Equal(t, cleanRows, got[1:])
}

func TestRowCutByAFailedReadIsNotReturned(t *testing.T) {
	input := io.MultiReader(strings.NewReader(head+"a,2026-03-01,1,10"), iotest.ErrReader(errors.New("broken")))
	assert.Equal(t, []string{"fatal f:2: broken"}, readAll(input, Options{}))
}

type endless string

func (e endless) Read(p []byte) (int, error) { return copy(p, e), nil }

func TestLimitsStopEndlessInput(t *testing.T) {
	long := strings.Repeat("a", 4096)
	for start, rest := range map[string]string{head: long, head + `"`: long + "\n", "{\n": long + "\n"} {
		got := readAll(io.MultiReader(strings.NewReader(start), endless(rest)), Options{})
		require.Len(t, got, 1)
		assert.Contains(t, got[0], "longer than the limit of 8.0 MiB")
	}
	bomb := strings.Repeat(gzipped(t, strings.Repeat(" ", 1<<20)+"\n"), 1000)
	assert.Contains(t, readAll(strings.NewReader(bomb), Options{})[0], "expands more than the limit")
}

// FuzzMembers holds the checking and splitting of JSON to what gjson makes of it.
func FuzzMembers(f *testing.F) {
	const whole = ` { "a" : [1, {"]":"}"}] ,"\"\u00e9":"\\", "":-1.5e3,"t":true,"n":null,"o":{ },"a longer name":"é\n\/ and more"} `
	for i := range len(whole) {
		f.Add(whole[:i])
		for _, other := range []string{"", "0", ",", `"`, `\`, "\x1f", "\xff"} {
			f.Add(whole[:i] + other + whole[i+1:])
		}
	}
	f.Fuzz(func(t *testing.T, value string) {
		members, err := ParseObject(value, nil)
		switch parsed := gjson.Parse(value); {
		case errors.Is(err, errTooDeep), errors.Is(err, ErrTooWide):
		case !gjson.Valid(value) || !parsed.IsObject() && parsed.Type != gjson.Null:
			require.Error(t, err)
		default:
			require.NoError(t, err)
			cell := cellOf(strings.TrimSpace(value))
			require.Equal(t, cell.Members(nil), members)
			assertMembers(t, cell)
		}
	})
}

func assertMembers(t *testing.T, c Cell) {
	if c.Kind != nested {
		return
	}
	want := Object{}
	gjson.Parse(c.Text).ForEach(func(name, value gjson.Result) bool {
		want = append(want, Member{name.Str, cellOf(value.Raw)})
		return true
	})
	require.Equal(t, want, c.Members(nil))
	for _, member := range want {
		assertMembers(t, member.Cell)
	}
}

func FuzzDelimited(f *testing.F) { fuzzReader(f, CSV) }

func FuzzJSON(f *testing.F) { fuzzReader(f, JSONL) }

// fuzzReader reads each input as it is detected, and in a format.
func fuzzReader(f *testing.F, format Format) {
	seeds := slices.Collect(maps.Keys(badFiles(f)))
	seeds = append(seeds, `{"day":20260301,"a":{ "c":{},"x":["}"] ,"c" : {"d":5},"\u0062":"u"}}`)
	for _, s := range ordinaryFiles(f) {
		seeds = append(seeds, s.input)
	}
	for _, g := range slices.Concat(slices.Collect(maps.Values(dialects())), slices.Collect(maps.Values(footers()))) {
		seeds = append(seeds, g.input)
	}
	for _, seed := range seeds {
		if strings.Contains(seed, "{") == (format == JSONL) {
			f.Add([]byte(seed))
		}
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		size := allocated(func() {
			readSafely(t, input, Options{})
			readSafely(t, input, Options{Columns: Columns{User: "a.b", Bytes: "a.c.d"}})
			readSafely(t, input, Options{Format: format, NullIsZero: true, Header: []string{"user", "day", "bytes", "deleted_at"}})
		})
		if content, err := unpack.Open("f", bytes.NewReader(input)); err == nil && content.Codec == "" {
			require.Less(t, size, uint64(8<<20+4096*len(input)))
		}
	})
}

func readSafely(t *testing.T, input []byte, opts Options) {
	r, err := NewReader("f", bytes.NewReader(input), opts)
	for goOn := err == nil; goOn; {
		var row Row
		if row, err = r.Next(); err == nil {
			require.True(t, row.Skip != 0 || row.Validate() == nil)
			continue
		}
		require.Equal(t, text.Safe(err.Error()), err.Error())
		_, goOn = errors.AsType[*RowError](err)
	}
	require.Equal(t, text.Safe(err.Error()), err.Error())
}
