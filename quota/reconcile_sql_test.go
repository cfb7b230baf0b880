package main

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/internal/testing/sqltest"
)

// reconciled returns what a source makes of an empty store, and what the command said.
func reconciled(t *testing.T, status int, args ...string) (counters, said string) {
	t.Helper()
	c := december(t)
	got := c.exits(status, append(reconcileDecember, args...)...)
	return c.nonzero(), got.stdout + got.stderr
}

func TestMySQLProceduresAndTypes(t *testing.T) {
	sqltest.EachMySQL(t, func(t *testing.T, s *sqltest.Server) {
		const ann = "SELECT 'ann' user, '2026-12-01' day, 300 bytes; "
		call := func(name, body string) string {
			if strings.HasSuffix(t.Name(), "MariaDB") { // The test's server has no table in which to store it.
				return "--query=BEGIN NOT ATOMIC " + body + " END"
			}
			s.Exec("CREATE PROCEDURE " + name + "() BEGIN " + body + " END")
			return "--query=CALL " + name + "()"
		}
		s.Exec("CREATE TABLE files (id binary(16), padded binary(16), size int, created_at timestamp, noted_at datetime)",
			"INSERT INTO files VALUES (0x0a1b2c3d00004e5f8a9bc0d1e2f3a4b5, 'ann', 5, FROM_UNIXTIME(1796058000), '2026-11-30 17:00:00')")

		got, _ := reconciled(t, exitDone, s.URL, call("two_sets", ann+"SELECT 5 size, 'bob' owner, '2026-12-01' day;"))
		assert.Equal(t, "ann,2026-12-01,1,300 bob,2026-12-01,1,5", got)
		got, said := reconciled(t, exitFailed, s.URL, call("fails_late", ann+"SIGNAL SQLSTATE '45000' SET message_text = 'second table is unavailable';"))
		assert.Empty(t, got)
		assert.Contains(t, said, "second table is unavailable")

		_, said = reconciled(t, exitFailed, s.URL, "--query=SELECT id AS user, size, created_at FROM files")
		assert.Contains(t, said, "BIN_TO_UUID")
		assert.NotContains(t, said, "--encoding")

		// Both times are 01:00 on 1 December in Shanghai.
		for _, column := range []string{"created_at", "noted_at"} {
			query := "--query=SELECT id, padded AS user, size, " + column + " AS time FROM files WHERE " + column + " >= {from}"
			for _, url := range []string{s.URL, s.URL + "?time_zone='%2B00:00'"} {
				got, said = reconciled(t, exitDone, url, query, "--tz=Asia/Shanghai", "--source-tz=UTC")
				assert.Equal(t, "ann,2026-12-01,1,5", got)
				assert.NotContains(t, said, "Warning")
			}
		}
		for _, offset := range []string{"+00:00", "%2B00:00"} {
			_, said = reconciled(t, exitDone, s.URL+"?time_zone='"+offset+"'", "--query="+ann, "--tz=Asia/Shanghai")
			assert.Contains(t, said, "sets the session's time_zone to '+00:00'")
		}
		_, said = reconciled(t, exitFailed, s.URL, "--query="+ann, "--tz=Asia/Shanghai", "--source-tz=UTC")
		assert.Contains(t, said, "the query returns days")
	})
}

func TestPostgreSQLTypes(t *testing.T) {
	s := sqltest.PostgreSQL(t)
	const rest = " AS user, DATE '2026-12-01' AS day, 5 AS bytes"
	for _, user := range []string{"'ann'::char(8)", "'ann'::bytea"} {
		got, _ := reconciled(t, exitDone, s.URL, "--query=SELECT "+user+rest)
		assert.Equal(t, "ann,2026-12-01,1,5", got)
	}
	_, said := reconciled(t, exitDone, s.URL+"&timezone=UTC", "--query=SELECT 7"+rest, "--tz=Asia/Shanghai")
	assert.Contains(t, said, "sets the session's timezone to UTC")
	_, said = reconciled(t, exitFailed, s.URL, s.URL+"&application_name=again", "--query=SELECT generate_series(1, 10)"+rest)
	assert.Contains(t, said, "has the same rows as")
}

// serverCertificate returns a file with a certificate and its key.
func serverCertificate(t *testing.T) *os.File {
	web := httptest.NewTLSServer(nil) // for its certificate, which names 127.0.0.1
	web.Close()
	key, err := x509.MarshalPKCS8PrivateKey(web.TLS.Certificates[0].PrivateKey)
	require.NoError(t, err)
	file, err := os.CreateTemp("", "quota-*.pem") // The server may not enter a t.TempDir.
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.Remove(file.Name()) })
	require.NoError(t, pem.Encode(file, &pem.Block{Type: "CERTIFICATE", Bytes: web.Certificate().Raw}))
	require.NoError(t, pem.Encode(file, &pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	require.NoError(t, file.Chmod(0o644))
	require.NoError(t, file.Close())
	return file
}

func TestPostgreSQLOverTLSToTheSecondHost(t *testing.T) {
	certificate, s := serverCertificate(t).Name(), sqltest.PostgreSQL(t)
	// The server wants a key that only it can read, so it writes the copy itself.
	key := filepath.Join(s.Dir, "key.pem")
	s.Exec("COPY (SELECT regexp_split_to_table(pg_read_file('" + certificate + "'), E'\\n')) TO '" + key + "'")
	require.NoError(t, os.Chmod(key, 0o600))
	s.Exec("ALTER SYSTEM SET ssl_cert_file = '"+certificate+"'", "ALTER SYSTEM SET ssl_key_file = '"+key+"'", "ALTER SYSTEM SET ssl = on", "SELECT pg_reload_conf()")

	const query = "--query=SELECT ssl::text AS user, DATE '2026-12-01' AS day, 5 AS bytes FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
	plain, _, _ := strings.Cut(s.URL, "?")
	bothHosts := strings.Replace(plain, "@", fmt.Sprintf("@127.0.0.1:%d,", servertest.FreePort(t)), 1)
	servertest.Await(t, "the server to speak TLS", func() error {
		if got := december(t).run(append(reconcileDecember, plain+"?sslmode=require", query)...); got.status != exitDone {
			return errors.New(got.stderr)
		}
		return nil
	})
	for _, params := range []string{"?tls_ca=" + certificate, "?tls=true&tls_ca=" + certificate} {
		got, _ := reconciled(t, exitDone, bothHosts+params, query)
		assert.Equal(t, "true,2026-12-01,1,5", got)
	}
	_, said := reconciled(t, exitFailed, bothHosts+"?tls=true", query)
	assert.Contains(t, said, "certificate signed by unknown authority")
}

func TestPostgreSQLBehindPgBouncer(t *testing.T) {
	s := sqltest.PostgreSQL(t, "--timezone=UTC")
	s.Exec("CREATE TABLE files (owner text, size int, created_at timestamptz)", "INSERT INTO files VALUES ('ann', 5, '2026-11-30 17:00Z')")
	pooled := s.PgBouncer()
	for _, source := range []string{"--query=SELECT * FROM files WHERE created_at >= {from}", "--table=files"} {
		for range 2 {
			got, _ := reconciled(t, exitDone, pooled, source, "--tz=Asia/Shanghai")
			assert.Equal(t, "ann,2026-12-01,1,5", got)
		}
	}
	got, _ := reconciled(t, exitDone, pooled+"&timezone=UTC", "--query=SELECT current_setting('timezone') AS user, DATE '2026-12-01' AS day, 5 AS bytes")
	assert.Equal(t, "UTC,2026-12-01,1,5", got, "the next client of that server has its own zone")
}

func TestMySQLOverTLS(t *testing.T) {
	file := serverCertificate(t)
	sqltest.EachMySQL(t, func(t *testing.T, s *sqltest.Server) {
		const query = "--query=SELECT 'ann' user, '2026-12-01' day, 5 bytes"
		password := newCLI(t).file("password", sqltest.Password+"\n")
		got, _ := reconciled(t, exitDone, strings.Replace(s.URL, sqltest.Password, "", 1)+"?tls_ca="+file.Name()+"&password_file="+password, query)
		assert.Equal(t, "ann,2026-12-01,1,5", got)
		for _, params := range []string{"?tls=true", "?tls=true&tls_server_name=other&tls_ca=" + file.Name()} {
			_, said := reconciled(t, exitFailed, s.URL+params, query)
			assert.Contains(t, said, "certificate")
		}
	}, "--ssl-cert="+file.Name(), "--ssl-key="+file.Name())
}

// awkwardRows have each mark that an export must quote or escape.
var awkwardRows = [][2]string{
	{"ann", `"draft`}, {`CORP\bob`, "two\nlines"}, {"cy", `screen 27"`}, {`o'neil`, "a\tb, c"}, {`d"e,f`, `C:\dir\`}, {`CORP\nancy`, `"Best" song`},
}

const awkwardCounters = `CORP\bob,2026-12-01,1,5 CORP\nancy,2026-12-01,1,5 ann,2026-12-01,1,5 cy,2026-12-01,1,5 "d""e,f",2026-12-01,1,5 o'neil,2026-12-01,1,5`

func TestExportsOfRealDatabases(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, s *sqltest.Server) {
		u, err := url.Parse(s.URL)
		require.NoError(t, err)
		insert, flag := "INSERT INTO files VALUES (?, ?, 5, '2026-12-01 10:00:00', 0)", "bit(1)"
		if u.Scheme == "postgres" {
			insert, flag = "INSERT INTO files VALUES ($1, $2, 5, '2026-12-01 10:00:00', false)", "boolean"
		}
		s.Exec("CREATE TABLE files (owner varchar(20), name text, size int, created_at timestamp, is_deleted " + flag + ")")
		for _, row := range awkwardRows {
			_, err := s.DB.Exec(insert, row[0], row[1])
			require.NoError(t, err)
		}
		exports := [][2]string{ // a statement, and the dialect if it must be named
			{"SELECT * FROM files INTO OUTFILE 'PATH'", ""},
			{`SELECT * FROM files INTO OUTFILE 'PATH' FIELDS TERMINATED BY ',' ENCLOSED BY '"'`, ""},
			{`SELECT * FROM files INTO OUTFILE 'PATH' FIELDS TERMINATED BY ',' OPTIONALLY ENCLOSED BY '"'`, ""},
			{`SELECT * FROM files INTO OUTFILE 'PATH' FIELDS TERMINATED BY ','`, "mysql"},
		}
		if u.Scheme == "postgres" {
			exports = [][2]string{
				{"COPY files TO 'PATH'", ""}, {"COPY files TO 'PATH' CSV HEADER", ""}, {"COPY files TO 'PATH' (FORMAT csv, FORCE_QUOTE *)", ""},
				{`COPY files TO 'PATH' (FORMAT csv, DELIMITER E'\t')`, ""}, {"COPY files TO 'PATH' DELIMITER ','", "postgres"},
			}
		}
		for i, export := range exports {
			path := filepath.Join(s.Dir, "export"+string(rune('a'+i)))
			s.Exec(strings.Replace(export[0], "PATH", path, 1))
			got, _ := reconciled(t, exitDone, path, "--header=owner,name,size,created_at,is_deleted", "--dialect="+export[1])
			assert.Equal(t, awkwardCounters, got, export[0])
		}
	})
}

// TestOutputOfRealSpark runs the manual's query, and has Spark write a table in
// each of its ways.
func TestOutputOfRealSpark(t *testing.T) {
	submit := os.Getenv("QUOTA_SPARK_SUBMIT")
	if submit == "" {
		t.Skip("this test needs Spark: run .ci/sources, or set QUOTA_SPARK_SUBMIT")
	}
	dir := t.TempDir()
	_, query, _ := strings.Cut(readText(t, "../docs/reconcile.md"), "```sql\nSET spark")
	query, _, _ = strings.Cut(query, "```")
	job, err := filepath.Abs("testdata/spark.py")
	require.NoError(t, err)
	cmd := exec.Command(submit, "--master=local[2]", "--conf=spark.ui.enabled=false", job, "SET spark"+strings.ReplaceAll(query, "/warehouse", dir))
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "SPARK_LOCAL_IP=127.0.0.1")
	servertest.DieWithParent(cmd)
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", output)

	c := december(t)
	said := c.ok("reconcile", filepath.Join(dir, "totals", "day=2026-03-01"), "--to=2026-03-01", "--tz=Asia/Shanghai", "--apply")
	assert.NotContains(t, said, "Warning")
	assert.Equal(t, "ann,2026-03-01,2,5368709121 bob,2026-03-01,-1,-8 cy,2026-03-01,1,0", c.nonzero())

	for _, name := range []string{"csv", "tsv", "csv-gzip", "csv-bzip2", "csv-deflate", "json", "parquet-zstd", "parquet-lz4_raw", "partitioned", "stream"} {
		got, said := reconciled(t, exitDone, filepath.Join(dir, name))
		assert.Equal(t, awkwardCounters, got, name)
		assert.NotContains(t, said, "Warning", name)
	}
	for name, cause := range map[string]string{"csv-snappy": "with snappy", "csv-lz4": "with lz4", "parquet-lz4": "LZ4", "orc": "ORC", "null-sum": "COALESCE"} {
		_, said := reconciled(t, exitFailed, filepath.Join(dir, name))
		assert.Contains(t, said, cause)
	}
}
