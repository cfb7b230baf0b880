package ingest

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/table"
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
	b := new(batch)
	return b, decodeInto(newDecoder(opts, reading), b, message, "")
}

func decodeInto(d *decoder, b *batch, message, id string) error {
	b.begin(record{text: message})
	return d.decode(b, d.parse(record{text: message}), id)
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
		uploads   = Options{UploadsOnly: true}
		typed     = func(column, kind string) string {
			return `{"field":"` + column + `","name":"io.debezium.time.` + kind + `"}`
		}
		ddl = func(table, sql string) string {
			return `{"source":{` + edit(mysqlAt, "files", table) + `},"ddl":"` + sql + `"}`
		}
		insert  = func(pairs ...string) string { return debezium("c", "null", edit(row1, pairs...), mysqlAt) }
		gone    = edit(row1, "null", `"2026-03-02 09:00:00"`)
		created = `"2026-03-01 23:30:00"`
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
		"negative NUMERIC":       {insert("100", `{"scale":0,"value":"/wA="}`), none, "negative size, such as -256"},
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
		"overflow":               {maxwell("delete", edit(row1, "100", "-9223372036854775808"), "null"), none, "negative size"},

		"live until 9999 as a DATE": {enveloped(insert("null", "2932896"), typed("deleted_at", "Date")), none, "7 03-02 1 100"},
		"live until 9999 in micros": {insert("null", "253402300799000000"), none, "7 03-02 1 100"},
		"live until infinity":       {insert("null", "9223372036825200000"), none, "7 03-02 1 100"},
		"live past the calendar":    {insert("null", `"+10000-01-01T07:59:59Z"`), none, "7 03-02 1 100"},
		"live at the first second":  {insert("null", "1000"), none, "7 03-02 1 100"},
		"deleted in micros":         {enveloped(debezium("u", row1, edit(row1, "null", "1772442000000000"), mysqlAt), typed("deleted_at", "MicroTimestamp")), none, "7 03-02 -1 -100"},
		"deleted on a DATE":         {debezium("u", row1, edit(row1, "null", "20514"), mysqlAt), none, "7 03-02 -1 -100"},
		"flag of 2":                 {canal("UPDATE", `[{"uid":"7","size":"5","del_flag":"2"}]`, `[{"del_flag":"0"}]`), none, "7 03-02 -1 -5"},
		"time beside a flag":        {maxwell("update", `{"uid":7,"size":5,"deleted":0,"deleted_at":1772442000}`, `{"deleted_at":0}`), none, "7 03-02 -1 -5"},
		"status as deleted":         {maxwell("insert", `{"uid":7,"size":5,"state":"live"}`, "null"), Options{Columns: "deleted=state"}, "--where state="},
		"owner cleared":             {debezium("u", row1, edit(row1, `"user_id":7`, `"user_id":null`), postgres), none, "7 03-02 -1 -100"},
		"padded user":               {insert(":7", `:"ann     "`), none, "ann 03-02 1 100"},
		"text in a BINARY":          {enveloped(insert(":7", `:"YW5uAAA="`), `{"type":"bytes","field":"user_id"}`), none, "ann 03-02 1 100"},
		"UUID in a BINARY":          {enveloped(insert(":7", `:"ChssPQAATl+Km8DR4vOktQ=="`), `{"type":"bytes","field":"user_id"}`), none, "it is binary"},
		"UTF-8 in a VARBINARY":      {edit(canal("INSERT", `[{"uid":"zoÃ©","size":"5"}]`, "null"), `"es"`, `"mysqlType":{"uid":"varbinary(9)"},"es"`), none, "zoé 03-02 1 5"},
		"Avro's union":              {insert("100", `{"long":100}`), none, "Avro"},
		"value not logged":          {insert(":7", `:"__debezium_unavailable_value"`), none, "REPLICA IDENTITY FULL"},
		"key and empty text":        {debezium("d", `{"id":1,"user_id":7,"size":0,"name":""}`, "null", postgres), none, "REPLICA IDENTITY FULL"},
		"key and a default":         {debezium("d", `{"id":1,"user_id":7,"size":0,"kind":"jpg","created_at":null}`, "null", postgres), none, "REPLICA IDENTITY FULL"},
		"empty file with a name":    {debezium("d", `{"id":1,"user_id":7,"size":0,"name":"a","note":""}`, "null", postgres), none, "7 03-02 -1 0"},
		"empty file with no owner":  {debezium("d", edit(row1, "100", "0", ":7", ":null"), "null", postgres), none, "unchanged"},

		"enters the filter":      {maxwell("update", `{"uid":7,"size":5,"state":"b"}`, `{"state":"new"}`), Options{Where: []string{"state=a,b"}}, "7 03-02 1 5"},
		"moves within it":        {maxwell("update", `{"uid":7,"size":5,"state":"b"}`, `{"state":"a"}`), Options{Where: []string{"state=a,b"}}, "unchanged"},
		"leaves it for null":     {maxwell("update", `{"uid":7,"size":5,"state":null}`, `{"state":"a"}`), Options{Where: []string{"state!=NULL"}}, "7 03-02 -1 -5"},
		"a folder's size":        {maxwell("insert", `{"uid":7,"size":-1,"is_dir":true}`, "null"), Options{Where: []string{"is_dir=0"}}, "filtered"},
		"only uploads: delete":   {maxwell("delete", row1, "null"), uploads, "delete"},
		"only uploads: undelete": {maxwell("update", row1, `{"deleted_at":"2026-03-02 09:00:00"}`), uploads, "unchanged"},
		"only uploads: shrinks":  {maxwell("update", row1, `{"size":130}`), uploads, "delete"},
		"only uploads: grows":    {maxwell("update", row1, `{"size":30}`), uploads, "7 03-02 0 70"},
		"only uploads: owner":    {maxwell("update", row1, `{"user_id":8}`), uploads, "7 03-02 1 100"},
		"only uploads: truncate": {canal("TRUNCATE", "null", "null"), uploads, "ddl"},
		"only uploads: debit":    {`{"user":"a","day":"2026-03-01","files":-1,"bytes":-5}`, uploads, "delete"},
		"source zone":            {insert(created, "1772407800000"), Options{UploadDay: true, SourceLocation: time.UTC}, "7 03-02 1 100"},
		"source zone of a DATE":  {insert(created, "20513"), Options{UploadDay: true, SourceLocation: time.FixedZone("", -11*3600)}, "7 03-01 1 100"},

		"table dropped":          {ddl("files", "DROP TABLE `files` /* generated by server */"), ours, "dropped"},
		"table replaced":         {ddl("files", "create or replace table files (id int)"), ours, "dropped"},
		"partition exchanged":    {ddl("files", `-- archive\nALTER TABLE files EXCHANGE PARTITION p1 WITH TABLE old`), ours, "dropped"},
		"one of two dropped":     {ddl("tmp,files", "DROP TABLE tmp, files"), ours, "dropped"},
		"database dropped":       {`{"type":"database-drop","database":"media"}`, ours, "dropped"},
		"other database dropped": {ddl("", "DROP DATABASE IF EXISTS `test`"), ours, "ddl"},
		"dropped in a snapshot":  {edit(ddl("files", "DROP TABLE IF EXISTS files"), `"row":0`, `"snapshot":"true"`), ours, "ddl"},
		"column dropped":         {ddl("files", "ALTER TABLE files DROP partition_key"), ours, "ddl"},
		"shadow dropped":         {ddl("_files_del", "DROP TABLE _files_del"), Options{Tables: []string{"*files*"}}, "other_table"},
		"shadow of pt-osc":       {edit(insert(), "files", "_files_new"), Options{Tables: []string{"media.*"}}, "other_table"},
		"shadow by name":         {edit(insert(), "files", "_files_new"), Options{Tables: []string{"_files_new"}}, "7 03-02 1 100"},
		"XA commit":              {canal("XACOMMIT", "null", "null"), none, "control"},
		"watermark":              {canal("TIDB_WATERMARK", "null", "null"), none, "control"},
		"no row matched":         {canal("UPDATE", "[]", "[]"), none, "control"},
		"statement format":       {canal("DELETE", "null", "null"), none, "binlog_format=ROW"},
		"Maxwell's marker":       {`{"database":"media","table":"files","type":"heartbeat","ts":1772442000}`, none, "control"},
		"Debezium's marker":      {debezium("x", "null", "null", mysqlAt), none, "control"},

		"printed with its time": {"CreateTime:1772442000000\tnull\t" + insert(), none, "7 03-02 1 100"},
		"printed tombstone":     {`{"id":1}` + "\tnull", none, "tombstone"},
		"two rows in a line":    {row1 + "\t" + row1, none, "print only the values"},
		"two changes in a line": {insert() + "\t" + insert(), none, "not JSON"},
		"key before a colon":    {`{"id":1}:` + insert(), none, "print only the values"},
		"rpk":                   {`{"topic":"t","value":` + strconv.Quote(insert()) + `,"partition":0,"offset":4}`, none, "7 03-02 1 100"},
		"kcat's tombstone":      {`{"topic":"t","partition":0,"offset":4,"key":"1","payload":null}`, none, "tombstone"},
		"too wide a row":        {maxwell("insert", `{"uid":7,"size":5`+strings.Repeat(`,"":0`, table.MaxColumns)+"}", "null"), none, "more columns than the limit"},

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
			assert.NotContains(t, []string{"ddl", "control", "delete"}, c.want, "%s: %v", name, err)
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

func TestOddUsersAreNamedInAWarning(t *testing.T) {
	for user, want := range map[string]string{`"ChssPQAATl+Km8DR4vOktQ=="`: "base64", `"Bw=="`: "decimal", `"7.00"`: "decimal", "-5": "unsigned"} {
		j := newJob(t, newStore(t), nil, Options{})
		require.NoError(t, j.Messages(t.Context(), []Message{{Value: []byte(maxwell("insert", edit(row1, ":7", ":"+user), "null"))}}))
		require.Len(t, j.Explain().Warnings, 1, user)
		assert.Contains(t, j.Explain().Warnings[0], want)
	}
}

func TestAStatusThatMayMarkADeleteInAChangeGetsAWarning(t *testing.T) {
	j := newJob(t, newStore(t), nil, Options{})
	change := maxwell("update", `{"uid":7,"size":5,"status":"trashed"}`, `{"status":"live"}`)
	require.NoError(t, j.Messages(t.Context(), []Message{{Value: []byte(change)}}))
	require.Len(t, j.Explain().Warnings, 1)
	assert.Contains(t, j.Explain().Warnings[0], "--where status=")
}

func TestMessagesAreRejectedForWhatTheyAre(t *testing.T) {
	const row = `{"id":1,"owner":"a","size":5,"created_at":"2026-03-01"}`
	for _, c := range []struct {
		cause    string
		messages []string // of which the last is bad
	}{
		{"ExtractNewRecordState", []string{row, row, edit(row, ":5", ":7")}},
		{"ExtractNewRecordState", []string{edit(row, `"id"`, `"file_id"`), "null"}},
		{"ExtractNewRecordState", []string{`{"schema":{"type":"struct","name":"db.media.files.Value"},"payload":` + row + `}`}},
		{"Avro", []string{"\x00\x00\x00\x00\x07\x02\x0aalice\x90N"}},
		{"Avro", []string{"\x02\x0aalice\x90N"}},
		{"not UTF-8", []string{edit(row, `"a"`, "\"zo\xe9\"")}},
	} {
		j := newJob(t, newStore(t), nil, Options{})
		for _, message := range c.messages {
			require.Empty(t, j.rejects)
			require.NoError(t, j.Messages(t.Context(), []Message{{Value: []byte(message)}}))
		}
		require.Len(t, j.rejects, 1, c.messages)
		assert.ErrorContains(t, j.rejects[0].Err, c.cause)
		assert.NotRegexp(t, "--encoding|--columns user", j.rejects[0].String())
	}
}

func TestEqualChangesAtOtherPositionsCountOnceEach(t *testing.T) {
	const oracle = `"connector":"oracle","ts_ms":1772442000000,"db":"media","table":"files","scn":"N"`
	for _, insert := range []string{
		debezium("c", "null", row1, oracle),
		edit(canal("INSERT", "["+row1+"]", "null"), `"es"`, `"_tidb":{"commitTs":N},"es"`),
		edit(canal("INSERT", "["+row1+"]", "null"), `"es"`, `"gtid":"a:1-N","es"`),
	} {
		store := newStore(t)
		for _, positions := range [][]string{{"1", "3", "1", "3"}, {"3"}, {"3", "1"}} {
			j := newJob(t, store, nil, Options{})
			for _, n := range positions {
				require.NoError(t, j.Messages(t.Context(), []Message{{Value: []byte(edit(insert, `N"`, n+`"`, "N}", n+"}"))}}))
			}
			assert.Equal(t, []string{"7,2026-03-02,2,200"}, stored(t, store), insert)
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
		d, first, second := newDecoder(opts, reading), batch{}, batch{}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err = decodeInto(d, &first, message, "x")
		runtime.ReadMemStats(&after)
		require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(8<<20+4096*len(message)))
		if err != nil {
			require.Equal(t, text.Safe(err.Error()), err.Error())
			return
		}
		require.NotZero(t, len(first.events)+len(first.skips), "passed over in silence")
		for _, e := range first.events {
			require.NoError(t, quota.Key{User: e.User, Day: quota.DayOf(e.At)}.Validate())
			require.False(t, e.At.IsZero() || e.ID == "")
		}
		require.NoError(t, decodeInto(d, &second, message, "x"))
		require.Equal(t, first.events, second.events)
	})
}

var changeLogs = []string{"testdata/canal.jsonl", "testdata/debezium.jsonl", "testdata/maxwell.jsonl"}

func TestAMessageThatShowsAMisreadingStopsTheConsumer(t *testing.T) {
	store := newStore(t)
	err := newJob(t, store, nil, Options{}).Messages(t.Context(), []Message{
		{"t/0@0", []byte(`{"user":"a","day":"2026-03-01","bytes":5,"action":"upload"}`)},
		{"t/0@1", []byte(`{"user":"a","day":"2026-03-01","bytes":5,"action":"download"}`)},
	})
	require.ErrorContains(t, err, "--where")
	assert.Empty(t, stored(t, store))
}

func TestAnEmptyMessageAfterAFlattenedRowIsRejected(t *testing.T) {
	j := newJob(t, newStore(t), nil, Options{})
	require.NoError(t, j.Messages(t.Context(), []Message{{"t/0@0", []byte(`{"id":1,"user":"a","day":"2026-03-01","bytes":5}`)}, {"t/0@1", nil}}))
	require.Len(t, j.rejects, 1)
	assert.ErrorContains(t, j.rejects[0].Err, "ExtractNewRecordState")
}
