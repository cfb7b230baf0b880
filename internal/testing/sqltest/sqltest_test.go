package sqltest_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/sqltest"
)

func TestServersKeepRows(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, s *sqltest.Server) {
		s.Exec("CREATE TABLE files (owner text)", "INSERT INTO files VALUES ('张三')")
		var owner string
		require.NoError(t, s.DB.QueryRow("SELECT owner FROM files").Scan(&owner))
		require.Equal(t, "张三", owner)
	})
}
