package ingest

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

// Changes are made on 2 March in UTC and Shanghai, to a row from 23:30 the day before.
const (
	row1      = `{"id":1,"user_id":7,"size":100,"created_at":"2026-03-01 23:30:00","deleted_at":null}`
	mysqlAt   = `"connector":"mysql","ts_ms":1772442000000,"db":"media","table":"files","file":"binlog.1","pos":4,"row":0`
	postgres  = `"connector":"postgresql","ts_ms":1772442000000,"db":"media","schema":"public","table":"files","txId":5,"lsn":24023128,"sequence":"[\"1\",\"2\"]"`
	keyOnlyPG = `{"id":1,"user_id":0,"size":0,"created_at":0,"deleted_at":null}`
)

func edit(s string, pairs ...string) string { return strings.NewReplacer(pairs...).Replace(s) }

func debezium(op, before, after, source string) string {
	return fmt.Sprintf(`{"before":%s,"after":%s,"source":{%s},"op":%q,"ts_ms":1772529999999}`, before, after, source, op)
}

func enveloped(payload, fields string) string {
	return `{"schema":{"type":"struct","fields":[{"type":"struct","field":"after","fields":[` + fields + `]}]},"payload":` + payload + `}`
}

func canal(verb, data, old string) string {
	return fmt.Sprintf(`{"data":%s,"database":"media","es":1772442000000,"id":3,"isDdl":false,"old":%s,"pkNames":["id"],"table":"files","ts":1772529999999,"type":%q}`, data, old, verb)
}

func maxwell(verb, data, old string) string {
	return fmt.Sprintf(`{"database":"media","table":"files","type":%q,"ts":1772442000,"xid":9,"xoffset":0,"data":%s,"old":%s}`, verb, data, old)
}

func shanghai(t testing.TB) *time.Location {
	loc, err := time.LoadLocation("Asia/Shanghai")
	require.NoError(t, err)
	return loc
}

func decodeOne(t testing.TB, opts Options, message string) (*batch, error) {
	reading, err := opts.reading(shanghai(t))
	require.NoError(t, err)
	b := &batch{current: record{text: message}}
	return b, newDecoder(opts, reading).decode(b, "")
}

type decoding struct {
	message string
	opts    Options
	want    string // the events, the skip, or part of the error
}

func decodings() map[string]decoding {
	var (
		none      = Options{}
		ours      = Options{Tables: []string{"media.files"}}
		uploadDay = Options{UploadDay: true}
		insert    = func(pairs ...string) string { return debezium("c", "null", edit(row1, pairs...), mysqlAt) }
		gone      = edit(row1, "null", `"2026-03-02 09:00:00"`)
		created   = `"2026-03-01 23:30:00"`
	)
	return map[string]decoding{
		"insert":           {insert(), none, "7 03-02 1 100"},
		"delete":           {debezium("d", row1, "null", postgres), ours, "7 03-02 -1 -100"},
		"resize":           {debezium("u", row1, edit(row1, "100", "30"), postgres), none, "7 03-02 0 -70"},
		"soft delete":      {maxwell("update", gone, `{"deleted_at":null}`), none, "7 03-02 -1 -100"},
		"undelete":         {maxwell("update", row1, `{"deleted_at":"2026-03-02 09:00:00"}`), none, "7 03-02 1 100"},
		"purge":            {maxwell("delete", gone, "null"), none, "unchanged"},
		"flag":             {canal("UPDATE", `[{"uid":"7","size":"5","is_deleted":"1"}]`, `[{"is_deleted":"0"}]`), none, "7 03-02 -1 -5"},
		"new owner":        {canal("UPDATE", "["+row1+"]", `[{"user_id":"007","size":"1"}]`), none, "007 03-02 -1 -1; 7 03-02 1 100"},
		"size comes late":  {canal("UPDATE", "["+row1+"]", `[{"size":null}]`), none, "7 03-02 0 100"},
		"past 2^53":        {maxwell("insert", `{"uid":9007199254740993,"size":9007199254740995}`, "null"), none, "9007199254740993 03-02 1 9007199254740995"},
		"count is no role": {maxwell("insert", `{"uid":7,"size":1,"count":50}`, "null"), none, "7 03-02 1 1"},
		"named columns":    {maxwell("insert", `{"by":7,"len":1,"n":3}`, "null"), Options{Columns: "user=by,bytes=len,files=n"}, "7 03-02 3 1"},

		"upload day":         {maxwell("delete", row1, "null"), uploadDay, "7 03-01 -1 -100"},
		"upload day moves":   {maxwell("update", row1, `{"created_at":"2026-02-20 10:00:00"}`), uploadDay, "7 02-20 -1 -100; 7 03-01 1 100"},
		"DATETIME":           {insert(created, "1772407800000"), uploadDay, "7 03-01 1 100"},
		"DATETIME(6)":        {insert(created, "1772407800000000"), uploadDay, "7 03-01 1 100"},
		"DATE":               {insert(created, "20513"), uploadDay, "7 03-01 1 100"},
		"TIMESTAMP":          {insert(created, `"2026-03-01T23:30:00Z"`), uploadDay, "7 03-02 1 100"},
		"seconds in an INT":  {insert(created, "1772407800"), uploadDay, "7 03-02 1 100"},
		"millis in a BIGINT": {enveloped(insert(created, "1772407800000"), `{"type":"int64","field":"created_at"}`), uploadDay, "7 03-02 1 100"},
		"DECIMAL": {
			enveloped(insert("100", `"AYag"`), `{"type":"bytes","name":"org.apache.kafka.connect.data.Decimal","parameters":{"scale":"2"},"field":"size"}`),
			none, "7 03-02 1 1000",
		},
		"negative NUMERIC":       {insert("100", `{"scale":0,"value":"/wA="}`), none, "7 03-02 1 -256"},
		"DECIMAL without schema": {insert("100", `"AYag"`), none, `column "size": it looks like a DECIMAL in base64`},

		"tombstone":           {"null", none, "tombstone"},
		"enveloped tombstone": {`{"schema":null,"payload":null}`, none, "tombstone"},
		"snapshot":            {debezium("r", "null", row1, mysqlAt), none, "snapshot"},
		"snapshot as insert":  {debezium("c", "null", row1, mysqlAt+`,"snapshot":true`), none, "snapshot"},
		"last of a snapshot":  {debezium("c", "null", row1, mysqlAt+`,"snapshot":"last"`), none, "snapshot"},
		"no snapshot":         {debezium("c", "null", row1, mysqlAt+`,"snapshot":false`), none, "7 03-02 1 100"},
		"bootstrap":           {maxwell("bootstrap-insert", row1, "null"), none, "snapshot"},
		"bootstrap start":     {maxwell("bootstrap-start", "{}", "null"), none, "control"},
		"heartbeat":           {`{"ts_ms":1772442000000}`, Options{Format: Debezium}, "control"},
		"transaction":         {`{"status":"BEGIN","id":"5:1","event_count":null}`, none, "control"},
		"statement":           {canal("QUERY", "null", "null"), none, "control"},
		"Canal DDL":           {`{"isDdl":true,"type":"ALTER","sql":"alter table files add truncated int"}`, none, "ddl"},
		"Maxwell DDL":         {`{"type":"table-alter","database":"media","table":"files","old":{},"def":{}}`, none, "ddl"},
		"Debezium DDL":        {`{"source":{` + mysqlAt + `},"ddl":"CREATE TABLE files (id int)"}`, none, "ddl"},
		"other table":         {edit(insert(), "files", "avatars"), ours, "other_table"},
		"other database":      {edit(insert(), "media", "test"), ours, "other_table"},
		"shards":              {edit(insert(), "media", "media_3", "files", "files_12"), Options{Tables: []string{"x", "media_*.files_*"}}, "7 03-02 1 100"},
		"by schema":           {debezium("c", "null", row1, postgres), Options{Tables: []string{"public.files"}}, "7 03-02 1 100"},
		"in full":             {debezium("c", "null", row1, postgres), Options{Tables: []string{"media.other.files"}}, "other_table"},

		"truncate":               {debezium("t", "null", "null", postgres), ours, "truncated"},
		"Canal truncate":         {canal("TRUNCATE", "null", "null"), ours, "truncated"},
		"partition dropped":      {`{"isDdl":true,"type":"ALTER","table":"files","sql":"/* ops */ ALTER TABLE files DROP PARTITION p1"}`, none, "truncated"},
		"other table's truncate": {edit(canal("TRUNCATE", "null", "null"), "files", "tmp"), ours, "other_table"},
		"no before":              {debezium("u", "null", row1, postgres), none, "REPLICA IDENTITY FULL"},
		"zeros before":           {debezium("d", keyOnlyPG, "null", postgres), none, "REPLICA IDENTITY FULL"},
		"user in the key":        {debezium("d", edit(keyOnlyPG, `"user_id":0`, `"user_id":7`), "null", postgres), none, "REPLICA IDENTITY FULL"},
		"key alone":              {debezium("d", `{"id":1}`, "null", postgres), none, "REPLICA IDENTITY FULL"},
		"nulls before":           {debezium("d", `{"id":1,"user_id":null,"size":null}`, "null", mysqlAt), none, "binlog_row_image=FULL"},
		"empty file deleted":     {debezium("d", edit(row1, "100", "0"), "null", postgres), none, "7 03-02 -1 0"},
		"no old":                 {maxwell("update", row1, "null"), none, "binlog_row_image=FULL"},
		"nulls left out":         {maxwell("update", gone, "{}"), none, "output_nulls=true"},
		"old is short":           {canal("UPDATE", "["+row1+","+row1+"]", `[{"size":"1"}]`), none, "in row 1 of 2: the event lacks the row's before-image"},
		"minimal image":          {canal("DELETE", `[{"id":"1"}]`, "null"), none, "binlog_row_image=FULL"},
		"flattened":              {edit(row1, `"id"`, `"__deleted":"true","id"`), none, "ExtractNewRecordState"},
		"misspelt column":        {insert(), Options{Columns: "deleted=removed_at"}, `"removed_at", which the row lacks`},
		"unknown type":           {maxwell("upsert", row1, "null"), none, `"upsert" is unknown`},
		"no time":                {edit(insert(), `"ts_ms":1772442000000,`, ""), none, "the time of the change"},
		"another format":         {insert(), Options{Format: Canal}, "no canal event"},
		"overflow":               {maxwell("delete", edit(row1, "100", "-9223372036854775808"), "null"), none, "overflow"},

		"plain row":              {`{"user":"a","day":"2026-03-01","bytes":5,"type":"insert","database":"x","op":"put"}`, none, "a 03-01 1 5"},
		"soft-deleted plain row": {gone, none, "7 03-01 1 100; 7 03-02 -1 -100"},
		"the same by upload day": {gone, uploadDay, "7 03-01 1 100; 7 03-01 -1 -100"},
	}
}

func TestDecode(t *testing.T) {
	for name, c := range decodings() {
		b, err := decodeOne(t, c.opts, c.message)
		if err != nil {
			assert.ErrorContains(t, err, c.want, name)
			continue
		}
		var got []string
		for _, e := range b.events {
			got = append(got, fmt.Sprint(e.User, " ", e.At.Format("01-02"), " ", e.Delta.Files, " ", e.Delta.Bytes))
		}
		for _, s := range b.skips {
			got = append(got, string(s.why))
		}
		assert.Equal(t, c.want, strings.Join(got, "; "), name)
	}
}

func ids(t *testing.T, message string) (ids []string) {
	b, err := decodeOne(t, Options{UploadDay: true}, message)
	require.NoError(t, err)
	require.NotEmpty(t, b.events)
	for _, e := range b.events {
		ids = append(ids, e.ID)
	}
	return ids
}

func TestRedeliveryKeepsItsID(t *testing.T) {
	row2 := edit(row1, `"id":1`, `"id":2`)
	mysql, withGTID := debezium("c", "null", row1, mysqlAt), debezium("c", "null", row1, mysqlAt+`,"gtid":"a:1"`)
	pg, rows := debezium("c", "null", row1, postgres), canal("INSERT", "["+row1+","+row2+"]", "null")
	for name, pair := range map[string][2]string{
		"later":           {mysql, edit(mysql, "1772529999999", "1772530000000")},
		"enveloped":       {mysql, enveloped(mysql, "")},
		"reordered":       {mysql, edit(mysql, `"id":1,"user_id":7`, `"user_id":7, "id":1`)},
		"after failover":  {withGTID, edit(withGTID, "binlog.1", "other.9")},
		"other sequence":  {pg, edit(pg, `\"1\"`, "null")},
		"in a next batch": {rows, edit(rows, `"id":3`, `"id":4`, "1772529999999", "1772530000000")},
	} {
		assert.Equal(t, ids(t, pair[0]), ids(t, pair[1]), name)
	}
	assert.Equal(t, ids(t, rows)[1:], ids(t, canal("INSERT", "["+row2+"]", "null")), "split by partition")
}

func TestDifferentChangesDifferInID(t *testing.T) {
	row2 := edit(row1, `"id":1`, `"id":2`)
	pg, mysql, one := debezium("c", "null", row1, postgres), debezium("c", "null", row1, mysqlAt), maxwell("insert", row1, "null")
	seen := map[string]string{}
	for _, message := range []string{
		pg, edit(pg, row1, row2), edit(pg, "24023128", "24023129"), edit(pg, "public", "other"), debezium("d", row1, "null", postgres),
		mysql, edit(mysql, `"row":0`, `"row":1`), edit(mysql, `"pos":4`, `"pos":5`), edit(mysql, "files", "files_2"),
		one, edit(one, row1, row2), edit(one, `"xoffset":0`, `"xoffset":1`), edit(one, "1772442000", "1772449000"),
		maxwell("update", row1, `{"created_at":"2026-02-20 10:00:00"}`),
		canal("INSERT", "["+row1+","+row2+"]", "null"), canal("DELETE", "["+row1+"]", "null"),
		edit(canal("INSERT", `[{"uid":7,"size":1,"day":20260301},{"uid":7,"size":1,"day":20260301}]`, "null"), `["id"]`, "null"),
	} {
		for _, id := range ids(t, message) {
			assert.Empty(t, seen[id], message)
			seen[id] = message
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, c := range decodings() {
		f.Add(c.message, c.opts.UploadDay)
	}
	for _, name := range changeLogs {
		log, err := os.ReadFile(name)
		require.NoError(f, err)
		for line := range strings.Lines(string(log)) {
			f.Add(line, false)
		}
	}
	loc := shanghai(f)
	f.Fuzz(func(t *testing.T, message string, uploadDay bool) {
		opts := Options{UploadDay: uploadDay}
		reading, err := opts.reading(loc)
		require.NoError(t, err)
		d, first, second := newDecoder(opts, reading), batch{current: record{text: message}}, batch{current: record{text: message}}
		if err := d.decode(&first, "x"); err != nil {
			require.Equal(t, text.Safe(err.Error()), err.Error())
			return
		}
		require.NotZero(t, len(first.events)+len(first.skips), "passed over in silence")
		for _, e := range first.events {
			require.NoError(t, quota.Key{User: e.User, Day: quota.DayOf(e.At)}.Validate())
			require.False(t, e.At.IsZero() || e.ID == "")
		}
		require.NoError(t, d.decode(&second, "x"))
		require.Equal(t, first.events, second.events)
	})
}

var changeLogs = []string{"testdata/canal.jsonl", "testdata/debezium.jsonl", "testdata/maxwell.jsonl"}
