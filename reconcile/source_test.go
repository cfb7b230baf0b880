package reconcile_test

import (
	"compress/gzip"
	"context"
	"io"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/sqltest"
	"github.com/quota/quota/reconcile"
)

type files = map[string]string

func gzipped(s string) string {
	var packed strings.Builder
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, s) // A Builder never fails.
	_ = w.Close()
	return packed.String()
}

func TestFormsOfOneTruth(t *testing.T) {
	want := map[string]quota.Usage{"007 2026-03-01": use(2, 5<<30+1), "b 2026-03-02": use(1, 0)}
	for name, c := range map[string]struct {
		files  files
		layout reconcile.Layout
	}{
		"CSV":    {files: files{"t": "user,day,files,bytes\n007,2026-03-01,2,5368709121\nb,2026-03-02,1,0\n"}},
		"TSV":    {files: files{"t.gz": gzipped("day\tuser\tbytes\tfiles\n2026-03-01\t007\t5368709121\t2\n2026-03-02\tb\t0\t1\n")}},
		"legacy": {files: files{"t": "user,day,files,bytes_high,bytes_low\n007,20260301,2,5,1\nb,20260302,1,0,0\n"}},
		"events": {files: files{
			"a.jsonl": `{"owner":"007","created_at":"2026-03-01T01:00:00Z","size":5368709120}` + "\n" + `{"owner":"b","created_at":1772409600,"size":null}`,
			"b.csv":   "user,time,size\n007,2026-03-01 23:59:59,1\n007,2026-02-28 23:59:59,9\n",
		}},
		"Spark": {files: files{
			"_SUCCESS": "", ".part-0.crc": "crc", "day=2026-03-01/part-2.csv": "",
			"day=2026-03-01/part-0.csv": "007,1,5368709120\n", "day=2026-03-01/part-1.csv": "007,1,1\n",
			"day=2026-03-02/part-0.csv": "user,files,bytes\nb,1,0\n",
		}},
		"equal parts": {files: files{
			"part-00000.csv": "007,2026-03-01,1,2684354560\n", "part-00001.csv": "007,2026-03-01,1,2684354560\n",
			"hour=1/p": "007,2026-03-01,0,1\nb,2026-03-02,1,0\n",
		}},
		"a copy with ids": {files: files{
			"a": "id,user,day,files,bytes\n1,007,2026-03-01,2,5368709121\n2,b,2026-03-02,1,0\n",
			"b": "id,user,day,files,bytes\n1,007,2026-03-01,2,5368709121\n2,b,2026-03-02,1,0\n",
		}},
		"Hive":      {files: files{"dt=20260301/000000_0": "007\x012\x015368709121\n", "dt=20260302/000000_0.gz": gzipped("b\x011\x01\\N\n")}},
		"MapReduce": {files: files{"part-r-00000": "007\t2026-03-01\t2\t5368709121\n", "part-r-00001": "b\t2026-03-02\t1\t0\n"}},
		"nested partitions": {files: files{
			"id=1/year=2026/month=3/day=1/user=%3007/p": "size\n5368709120\n1\n", "year=2026/month=03/day=02/user=b/p": "size\n0\n",
		}},
		"a given header": {
			files:  files{"000000_0": "5368709121\x01007\x012\x012026-03-01\x01\\N\n0\x01b\x011\x012026-03-02\x01\\N\n"},
			layout: reconcile.Layout{Header: []string{"sum", "user", "files", "day", "deleted_at"}, Columns: "bytes=sum"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			got, err := read(t, reconcile.Files(&c.layout, folder(t, c.files)), nil)
			require.NoError(t, err)
			assert.Equal(t, want, got)
		})
	}
}

func TestEventsSumToTheExportInEachZone(t *testing.T) {
	for export, loc := range map[string]*time.Location{"uploads.utc.csv": time.UTC, "uploads.shanghai.csv": shanghai(t)} {
		want, err := read(t, reconcile.Files(nil, filepath.Join("testdata", export)), loc)
		require.NoError(t, err)
		require.Equal(t, use(1, 9007199254740993), want["7 2026-03-02"])
		got, err := read(t, reconcile.Files(nil, "testdata/uploads.csv"), loc)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
}

func TestASoftDeleteCountsOnceOnItsDay(t *testing.T) {
	const table = "id,user,time,size,deleted_at\n1,u,2026-03-01,5,\n2,u,2026-03-01,7,\n2,u,2026-03-01,7,2026-03-02\n2,u,2026-03-01,7,2026-03-02\n"
	got, err := read(t, reconcile.Stream(nil, "t", strings.NewReader(table)), nil)
	require.NoError(t, err)
	assert.Equal(t, map[string]quota.Usage{"u 2026-03-01": use(2, 12), "u 2026-03-02": use(-1, -7)}, got)

	got, err = read(t, reconcile.Stream(&reconcile.Layout{UploadDay: true}, "t", strings.NewReader(table)), nil)
	require.NoError(t, err)
	assert.Equal(t, map[string]quota.Usage{"u 2026-03-01": use(1, 5)}, got)
}

func TestFilesThatCannotBeTrusted(t *testing.T) {
	const good = "user,day,files,bytes\nu,2026-03-01,1,5\n"
	for want, bad := range map[string]files{
		`z:3: column "bytes"`:             {"a": good, "z": good + "u,2026-03-01,1,five\n"},
		`column "files": it is empty`:     {"a": good + "u,2026-03-01,,5\n"},
		"cut short":                       {"a.gz": gzipped(good)[:40]},
		"has not finished":                {"part-0": good, "_temporary/0/part-1": good},
		"_temporary in it":                {"day=2026-03-01/part-0": good, "day=2026-03-01/_temporary/part-1": good},
		"Delta table":                     {"part-0": good, "_delta_log/0.json": "{}"},
		"no data files":                   {"_SUCCESS": ""},
		"b.json has the same rows as":     {"a": good + "v,2026-03-01,1,6\n", "b.json": `{"user":"v","day":20260301,"size":6}` + "\n" + `{"user":"u","day":20260301,"size":5}`},
		"as the other files together":     {"all": good + "v,2026-03-01,1,6\n", "part-0": good, "part-1": "v,2026-03-01,1,6\n"},
		"1772323200 looks like a date":    {"dt=20260301/000000_0": "u\x011772323200\x019999999999\n"},
		"choose with --dialect":           {"000000_0": `"CORP\\bob","2026-03-01",1,5` + "\n"},
		"more files than bytes":           {"part-0": "u,2026-03-01,5000,2\n"},
		"taken as user,day,files,bytes":   {"part-0": "e1,u,2026-03-01,5\n"},
		"name the columns with --header":  {"part-0": "u,2026-03-01,1,5,0\n"},
		`no user column is among ["who",`: {"a": "who,day,files,bytes\nu,2026-03-01,1,5\n"},
		`column "day": it is empty`:       {"day=__HIVE_DEFAULT_PARTITION__/p": "user,bytes\nu,5\n"},
	} {
		got, err := read(t, reconcile.Files(nil, folder(t, bad)), nil)
		require.ErrorContains(t, err, want)
		assert.Empty(t, got)
	}
	dir := folder(t, files{"a": good})
	_, err := read(t, reconcile.Files(nil, dir, dir+"/./a"), nil)
	require.ErrorContains(t, err, "in the source twice")
	_, err = read(t, reconcile.Files(&reconcile.Layout{Columns: "colour=red"}, dir), nil)
	require.ErrorIs(t, err, quota.ErrInvalid)
}

func TestOneIDWithTwoValuesInThePeriodIsAnError(t *testing.T) {
	read := func(rows string) error {
		source := reconcile.Stream(nil, "in", strings.NewReader("id,user,day,bytes\n9,a,2026-03-01,5\n"+rows))
		_, err := reconcile.Run(t.Context(), memory(t, nil), &reconcile.Options{Now: now}, source)
		return err
	}
	assert.ErrorContains(t, read("9,a,2026-02-20,6\n"), `the id "9" of user "a" has two values, 1 file of 5 bytes and 1 file of 6 bytes`)
	assert.NoError(t, read("9,a,2026-03-02,5\n"), "a repeat that was sent later")
	assert.NoError(t, read("9,b,2026-03-01,6\n"), "another user's")
	assert.NoError(t, read("1,a,2026-02-20,5\n1,a,2026-02-20,6\n"), "of other days")
}

func TestAStreamThatRepeatsAFileIsRefused(t *testing.T) {
	const table = "user,day,bytes\nu,2026-03-01,5\n"
	_, err := reconcile.Run(t.Context(), memory(t, nil), apply(),
		reconcile.Files(nil, folder(t, files{"a": table})), reconcile.Stream(nil, "stdin", strings.NewReader(table)))
	require.ErrorContains(t, err, "stdin has the same rows as")
}

func TestASourceThatMultipliesMostCountersNeedsForce(t *testing.T) {
	for _, c := range []struct {
		held    int
		truth   quota.Usage
		refused bool
	}{
		{101, use(20, 2000), true}, {101, use(21, 2090), true}, {101, use(30, 3000), true},
		{100, use(20, 2000), false}, {0, use(20, 2000), false}, {101, use(15, 1500), false}, {101, use(20, 1200), false},
	} {
		store, truth, opts := memory(t, many(c.held, use(10, 1000))), many(200, c.truth), apply()
		_, err := reconcile.Run(t.Context(), store, opts, truth.source())
		if c.refused {
			require.ErrorIs(t, err, reconcile.ErrRefused, c)
			require.Equal(t, many(c.held, use(10, 1000)), stored(t, store))
			opts.Force = true
			_, err = reconcile.Run(t.Context(), store, opts, truth.source())
		}
		require.NoError(t, err, c)
		assert.Equal(t, truth, stored(t, store))
	}
}

func TestACancelledRunDoesNotWaitForAStream(t *testing.T) {
	input, silent := io.Pipe()
	defer silent.Close()
	ctx, cancel := context.WithCancel(t.Context())
	_, err := reconcile.Run(ctx, hooked{Store: memory(t, nil), afterScan: cancel}, apply(), reconcile.Stream(nil, "t", input))
	require.ErrorIs(t, err, context.Canceled)
}

func TestQuery(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, s *sqltest.Server) {
		wallClock, flag, yes, no := "datetime", "bit(1)", "1", "0"
		if strings.HasPrefix(s.URL, "postgres") {
			wallClock, flag, yes, no = "timestamp", "boolean", "true", "false"
		}
		s.Exec("CREATE TABLE files (id int, owner varchar(9), size bigint, created_at "+wallClock+", deleted "+flag+")",
			`INSERT INTO files VALUES (1, '张三', 9007199254740993, '2026-03-01 23:30:00', `+no+`), (2, '张三', 2, '2026-03-01 00:00:00', `+no+`),
				(3, '007', NULL, '2026-03-02 23:59:59', NULL), (4, '007', 5, '2026-03-02 10:00:00', `+yes+`), (5, 'x', 1, '2026-03-03 00:00:00', NULL)`)
		const period = " FROM files WHERE created_at >= {from} AND created_at < '{until}'"

		for _, query := range []string{
			"SELECT *" + period,
			"SELECT owner, CAST(created_at AS date) AS day, COUNT(*), SUM(size) AS bytes" + period + " AND id <> 4 GROUP BY 1, 2",
		} {
			got, err := read(t, reconcile.Query(nil, s.DB, query), shanghai(t))
			require.NoError(t, err)
			assert.Equal(t, map[string]quota.Usage{"张三 2026-03-01": use(2, 9007199254740995), "007 2026-03-02": use(1, 0)}, got)
		}

		for want, query := range map[string]string{
			"nowhere":               "SELECT 1 FROM nowhere",
			"no bytes column":       "SELECT owner, created_at FROM files",
			`row 1: column "owner"`: "SELECT NULL AS owner, created_at, size FROM files",
			"a rounded float":       "SELECT owner, created_at, SQRT(size) * SQRT(size) * 2 AS size FROM files",
			// This one fails at the last row.
			"the query failed": "SELECT owner, created_at, (SELECT 1 FROM files b WHERE b.id <= a.id AND b.id > 3) AS size FROM files a",
		} {
			got, err := read(t, reconcile.Query(nil, s.DB, query), nil)
			require.ErrorContains(t, err, want)
			assert.Empty(t, got)
		}
	})
}

func TestTheQueriesInTheManual(t *testing.T) {
	queries := strings.Split(contents(t, "../docs/reconcile.md"), "```")
	sqltest.Each(t, func(t *testing.T, s *sqltest.Server) {
		query, size := queries[1], "bigint unsigned"
		if strings.HasPrefix(s.URL, "postgres") {
			query, size = queries[3], "bigint"
		}
		s.Exec("CREATE TABLE files (owner varchar(9), size "+size+", created_at timestamp NULL, deleted_at timestamp NULL)",
			`INSERT INTO files VALUES ('Ann', 1, '2026-03-01 10:00', NULL), ('ann', 2, '2026-03-01 10:00', '2026-03-02 10:00'),
				('ann', 4, '2026-02-01 10:00', '2026-03-02 10:00'), ('ann', 8, '2026-03-01 10:00', '2026-03-03 10:00')`)
		got, err := read(t, reconcile.Query(nil, s.DB, strings.TrimPrefix(query, "sql")), nil)
		require.NoError(t, err)
		assert.Equal(t, map[string]quota.Usage{"Ann 2026-03-01": use(1, 1), "ann 2026-03-01": use(2, 10), "ann 2026-03-02": use(-2, -6)}, got)
	})
}
