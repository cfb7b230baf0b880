package pipelinetest

import (
	_ "embed"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/sqltest"
)

//go:embed RunCanal.java
var canalLauncher []byte

// MariaDB starts a server with a binlog, for Canal. This release of Canal asks for SHOW
// MASTER STATUS, which MySQL has dropped.
func MariaDB(tb testing.TB) *sqltest.Server {
	tb.Helper()
	installation(tb)
	return sqltest.MariaDB(tb, "--log-bin=binlog", "--server-id=1", "--binlog-format=ROW", "--default-time-zone=+00:00")
}

// StartCanal sends the changes of all tables to a topic, spread by primary key. It keeps no
// position, so each start sends the whole binlog.
func StartCanal(tb testing.TB, db *sqltest.Server, topic *Topic, partitions int) *Process {
	tb.Helper()
	database, err := url.Parse(db.URL)
	require.NoError(tb, err)
	dir := tb.TempDir()
	settings := Settings{
		"database.port":           database.Port(),
		"database.user":           database.User.Username(),
		"database.password":       sqltest.Password,
		"topic":                   topic.Name,
		"partitions":              strconv.Itoa(partitions),
		"kafka.bootstrap.servers": topic.kafka.Addr,
		"canal.mq.flatMessage":    "true",
	}.write(tb, dir, "canal.properties")
	launcher := filepath.Join(dir, "RunCanal.java")
	require.NoError(tb, os.WriteFile(launcher, canalLauncher, 0o600))
	return Start(tb, dir, java(tb, "canal", launcher, settings)...)
}
