package table

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/quota/quota/internal/input/notes"
)

// withColumn reads a row for each value of a further column. It returns the last
// row or error, and the warnings.
func withColumn(name string, opts Options, values ...string) (last string, warnings []string) {
	input := "user,day,bytes," + name + "\n"
	for _, value := range values {
		input += "a,2026-03-01,500," + value + "\n"
	}
	opts.Notes = &notes.Notes{}
	got := readAll(strings.NewReader(input), opts)
	return got[len(got)-1], opts.Notes.Warnings()
}

func TestAnUnusedColumnThatWouldChangeTheResultStopsTheRun(t *testing.T) {
	const counted = "a 2026-03-01 1 500"
	for column, flag := range map[string]string{
		"action=download": "--where", "eventName=ObjectRemoved:Delete": "--where", "operation=REST.GET.OBJECT": "--where",
		"http_method=HEAD": "--where", "type=com.example.file.deleted": "--where", "request=GET /a HTTP/1.1": "--where",
		"__op=d": "--where", "Op=I|U": "--where", "event=upload|login": "--where", "activity=preview|FileUploaded": "--where",
		"ClientRequestMethod=GET|PUT": "--where", "dms_op=I|D": "--where",
		"event_type=upload_failed": "--where", "status=live|Deleted": "--where", "file_state=trashed": "--where",
		"removed=0|1": "--columns deleted=", "trashed_at=|2026-03-02": "--columns deleted=", "deleted_at_utc=2026-03-02": "--columns deleted=",
		"n=1|2": "files=", "f0_=3": "files=", "?column?=3": "files=", "num_objects=0": "files=",
		"files_uploaded=4": "files=", "count(DISTINCT path)=4": "files=",
	} {
		name, values, _ := strings.Cut(column, "=")
		got, _ := withColumn(name, Options{}, strings.Split(values, "|")...)
		assert.Contains(t, got, flag, column)
		assert.Contains(t, got, "--ignore", column)

		got, _ = withColumn(name, Options{Ignore: []string{name}}, strings.Split(values, "|")...)
		assert.Equal(t, counted, got, column)
	}
	for _, column := range []string{
		"action=upload|PutObject|", "op=U|U", "op=I|insert", "method=PUT|POST", "method=upload|email", "type=upload|image", "event=wedding|party",
		"request=PUT /view/a HTTP/1.1", "last_action=download", "content_type=application/x-download", "status=active|downloaded|201",
		"removed=0|false|", "trashed_at=1970-01-01", "can_delete=true", "delete_after=2026-04-01",
		"n=1|1", "_col3=x", "=0|1|2", "download_count=7", "account=7", "file_number=7", "total=99999",
	} {
		name, values, _ := strings.Cut(column, "=")
		got, warnings := withColumn(name, Options{}, strings.Split(values, "|")...)
		assert.Equal(t, counted, got, column)
		assert.Empty(t, warnings, column)
	}
	for name, value := range map[string]string{"exif_removed": "true", "expiry_action": "delete", "owner_status": "deleted", "status": "413", "state": "failed"} {
		got, warnings := withColumn(name, Options{}, value, value)
		assert.Equal(t, counted, got, name)
		if assert.Len(t, warnings, 1, name) {
			assert.Contains(t, warnings[0], "--ignore "+name)
		}
	}
}

func TestARowThatTakesItsOwnColumnsIntoAccountIsNoContradiction(t *testing.T) {
	checkGuesses(t, map[string]guess{
		"signed delete":    {input: "user,day,files,bytes,action\na,2026-03-01,1,5,upload\na,2026-03-01,-1,-5,delete\n", want: "a 2026; a 2026-03-01 -1 -5"},
		"marked twice":     {input: "user,day,bytes,deleted,status\na,2026-03-01,5,1,deleted\n", want: "a 2026-03-01 1 5 2026-03-01"},
		"uploads only":     {"user,day,bytes,trashed\na,2026-03-01,5,1\n", Options{UploadsOnly: true}, "a 2026"},
		"single uploads":   {input: "id,user,day,bytes,rows\n1,a,2026-03-01,500,30\n", want: "a 2026-03-01 1 500"},
		"no name anywhere": {"_c0,_c1,_c2,_c3\na,2026-03-01,500,30\n", Options{Columns: Columns{User: "_c0", Day: "_c1", Bytes: "_c2"}}, "a 2026"},
		"a folder":         {"user,day,bytes\na,2026-03-01,5\n", Options{Constants: map[string]string{"action": "delete"}}, "bad f:2: …--where action="},
		"ignored role":     {"user,day,bytes,count\na,2026-03-01,5,3\n", Options{Ignore: []string{"Count"}}, "a 2026-03-01 1 5"},
		"aggregates":       {input: "user,day,COUNT(f.id),SUM(file_size)\na,2026-03-01,4,5\n", want: "a 2026-03-01 4 5"},
		"spelled by hand":  {input: "user,day,Count Star（）,bytes\na,2026-03-01,4,5\n", want: "a 2026-03-01 4 5"},
		"labels of sums":   {input: "user,day,count_1,sum_bytes\na,2026-03-01,4,5\n", want: "a 2026-03-01 4 5"},
		"a loader's mark":  {input: "user,day,bytes,deleted_at,_ab_cdc_deleted_at\na,2026-03-01,5,,2026-03-02\n", want: "a 2026-03-01 1 5 2026-03-02"},
	})
}

func TestAValueThatNearlyMeetsAConditionGetsAWarning(t *testing.T) {
	for value, warnings := range map[string]int{"put": 1, `" PUT"`: 1, "PUT.": 1, "ＰＵＴ": 1, "PUT": 0, "POST": 0, "": 0} {
		for _, not := range []bool{false, true} {
			_, got := withColumn("verb", Options{Where: []Condition{{"verb", not, []string{"PUT"}}}}, "PUT", "POST", value, value)
			assert.Len(t, got, warnings, value)
		}
	}
}

func TestUnitOfAColumn(t *testing.T) {
	for name, want := range map[string]string{
		"Size (MB)": "MB", "size_kib": "kib", "sizeGB": "GB", "KB": "KB", "mb_uploaded": "mb", "MBUploaded": "MB", "sizemb": "mb", "sizeInMiB": "MiB",
		"Megabytes": "Megabytes", "total_giga_bytes": "gigabytes", "kbytes": "kbytes", "Size [K]": "K", "sum(size_mb)": "mb", "gb_size_kb": "kb",
		"tb_uploaded": "tb", "size": "", "thumb": "", "THUMB": "", "LinkBytes": "", "m_bytes": "", "gb_bytes": "", "kb.size": "", "tb_file_size": "",
	} {
		assert.Equal(t, want, unitOf(name), name)
	}
}

func TestZoneOfAColumn(t *testing.T) {
	shanghai := zone(t, "Asia/Shanghai")
	read := func(name string, source *time.Location) (string, []string) {
		opts := Options{Columns: Columns{Time: name}, Location: shanghai, SourceLocation: source, Notes: &notes.Notes{}}
		return readAll(strings.NewReader("user,bytes,"+name+"\na,5,2026-03-01 20:00:00\n"), opts)[0], opts.Notes.Warnings()
	}
	for want, names := range map[string][]string{
		"a 2026-03-02": {
			"Created (UTC)", "created_utc", "createdAtUtc", "UTCTime", "timestamputc", "post_date_gmt", "time_utc_24h", "Time (GMT-05:00)", "Time (+01:00)",
			"Time (America/New_York)", "created_america_new_york",
		},
		"a 2026-03-01": {"gmt_create", "outcome_time", "mgmt_time", "Date/Time", "Time (UTC+8)", "time_utc_plus_8", "time_utc8", "time_utc_8", "Time (CST)"},
		"--source-tz":  {"Time (EST)", "created_jst", "time_utc_5"},
	} {
		for _, name := range names {
			got, _ := read(name, nil)
			assert.Contains(t, got, want, name)
		}
	}
	got, warnings := read("created_utc", shanghai)
	assert.Contains(t, got, "a 2026-03-01", "the flag decides")
	assert.Len(t, warnings, 1)
	got, warnings = read("Time (PST)", zone(t, "America/Los_Angeles"))
	assert.Contains(t, got, "a 2026-03-02")
	assert.Empty(t, warnings)

	checkGuesses(t, map[string]guess{
		"on the date": {"user,bytes,Date (UTC),Time\na,5,2026-03-01,20:00\n", Options{Location: shanghai, Columns: Columns{Day: "Date (UTC)", Time: "Time"}}, "a 2026-03-02"},
		"of a delete": {"user,bytes,day,gone_utc\na,5,2026-03-01,2026-03-01 20:00\n", Options{Location: shanghai, Columns: Columns{Deleted: "gone_utc"}}, "a 2026-03-01 1 5 2026-03-02"},
	})
}

func TestDays(t *testing.T) {
	west := Options{Location: zone(t, "America/New_York")}
	checkGuesses(t, map[string]guess{
		"midnights":        {head + "a,2026-03-01T00:00:00Z,1,5\nb,1772409600,1,5\n", west, "a 2026-03-01; b 2026-03-02"},
		"after a time":     {head + "a,2026-03-01T09:00:00Z,1,5\nb,2026-03-01T00:00:00Z,1,5\n", west, "a 2026-03-01; b 2026-02-28"},
		"before a time":    {head + "a,2026-03-01T00:00:00Z,1,5\nb,2026-03-01T09:00:00Z,1,5\n", west, "a 2026-03-01; bad f:3: …--columns time=day"},
		"no harm in UTC":   {input: head + "a,2026-03-01T00:00:00Z,1,5\nb,2026-03-01T09:00:00Z,1,5\n", want: "a 2026-03-01; b 2026-03-01"},
		"days from 1970":   {input: `{"user":"a","day":20513,"bytes":5}`, want: "a 2026-03-01"},
		"days from 1900":   {input: `{"user":"a","day":46082,"bytes":5}`, want: "bad f:1: …spreadsheet"},
		"days from either": {input: head + "a,20513,1,5\n", want: "bad f:2: …count of days"},
	})
}

func TestPaths(t *testing.T) {
	const row = `{"day":20260301,"who":{"Name":"a"},"data":{"file":{"size":5},"http.verb":"PUT"}}` + "\n"
	paths := Options{Columns: Columns{User: "who.name", Bytes: "data.file.size"}, NullIsZero: true}
	filtered := paths
	filtered.Where = []Condition{{Column: "data.http.verb", Values: []string{"PUT"}}}
	swap := strings.NewReplacer
	checkGuesses(t, map[string]guess{
		"three levels":      {row, paths, "a 2026-03-01 1 5"},
		"a dot in a name":   {row + swap("PUT", "GET", `"a"`, `"b"`).Replace(row), filtered, "a 2026"},
		"never there":       {swap("size", "length").Replace(row), paths, `bad f:1: --columns names "data.file.size"`},
		"null on the way":   {row + swap(`{"Name":"a"}`, "null").Replace(row), paths, `a 2026; bad f:2: --columns names "who.name"`},
		"not into an array": {swap(`{"size":5}`, `[{"size":5}]`).Replace(row), paths, `bad f:1: --columns names "data.file.size"`},
		"flat comes first":  {swap(`"day"`, `"data.file.size":7,"day"`).Replace(row), paths, "a 2026-03-01 1 7"},
		"beside the size":   {swap(`"size"`, `"deleted":true,"size"`).Replace(row), paths, "bad f:1: …--columns deleted=data.file.deleted"},
		"an object as user": {input: `{"day":20260301,"user":{"id":7},"size":5}`, want: "bad f:1: …--columns user=user.NAME"},
	})
}

func TestUserPattern(t *testing.T) {
	const keys = "user,day,size,is_delete_marker\n"
	pattern := func(s string) Options { return Options{UserPattern: regexp.MustCompile(s)} }
	folders := pattern(`^([^/]+)/`)
	checkGuesses(t, map[string]guess{
		"long key":      {keys + "a/" + strings.Repeat("x", 900) + ",2026-03-01,5,false\n", folders, "a 2026-03-01 1 5"},
		"escaped":       {keys + "ann%40x.org/a,2026-03-01,5,false\n100%/a,2026-03-01,5,false\n", folders, "ann@x.org 2026; 100% 2026"},
		"no match":      {keys + "logo.png,2026-03-01,5,false\n", folders, "bad f:2: …does not match --user-pattern"},
		"nobody's":      {keys + "logo.png,2026-03-01,5,false\nb/a,2026-03-01,5,false\n", pattern(`^([^/]+)/|$`), "b 2026"},
		"delete marker": {input: keys + "a,2026-03-01,0,true\nb,2026-03-01,5,false\n", want: "b 2026"},
	})
}
