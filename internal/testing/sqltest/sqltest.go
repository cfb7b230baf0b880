// Package sqltest starts real MariaDB, MySQL and PostgreSQL servers for tests.
package sqltest

import (
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	_ "github.com/go-sql-driver/mysql" // the driver "mysql"
	_ "github.com/jackc/pgx/v5/stdlib" // the driver "pgx"

	"github.com/quota/quota/internal/testing/servertest"
)

// Password is that of the user in [Server.URL].
const Password = "s3cret-pw"

// A Server is a database server with an empty database. It ends with its test.
type Server struct {
	// DB may do anything.
	DB *sql.DB
	// URL names the database as the command takes it.
	URL string
	// Dir is a folder in which the server may write files.
	Dir string

	tb testing.TB
}

// Each runs test once with a server of each kind.
func Each(t *testing.T, test func(*testing.T, *Server)) {
	EachMySQL(t, test)
	t.Run("PostgreSQL", func(t *testing.T) { test(t, PostgreSQL(t)) })
}

// EachMySQL runs test with MariaDB and with MySQL, which take the further options.
func EachMySQL(t *testing.T, test func(*testing.T, *Server), options ...string) {
	t.Run("MariaDB", func(t *testing.T) { test(t, MariaDB(t, options...)) })
	t.Run("MySQL", func(t *testing.T) { test(t, MySQL(t, options...)) })
}

// MySQL starts the server that QUOTA_MYSQLD names. Debian has none, so without it
// the test is skipped.
func MySQL(tb testing.TB, options ...string) *Server {
	tb.Helper()
	binary := os.Getenv("QUOTA_MYSQLD")
	if binary == "" {
		tb.Skip("this test needs MySQL: run .ci/sources, or set QUOTA_MYSQLD")
	}
	home := newHome(tb)
	command := func(args ...string) *exec.Cmd {
		// As nobody, it might not reach the folder in which it is installed.
		cmd := exec.Command(binary, append([]string{"--no-defaults", "--user=root", "--datadir=" + filepath.Join(home.dir, "data"),
			"--innodb-redo-log-capacity=8M", "--innodb-flush-log-at-trx-commit=0", "--skip-innodb-doublewrite", "--skip-log-bin"}, args...)...)
		servertest.DieWithParent(cmd)
		return cmd
	}
	if output, err := command("--initialize-insecure").CombinedOutput(); err != nil {
		tb.Fatalf("initializing MySQL: %v: %s", err, output)
	}
	setup := home.write("setup.sql", "CREATE DATABASE IF NOT EXISTS media;\n"+
		"CREATE USER IF NOT EXISTS media IDENTIFIED BY '"+Password+"';\nGRANT ALL ON *.* TO media;\n")
	db, addr := home.serve("mysql", "media:"+Password+"@tcp(%s)/media", "SELECT @@datadir", func(port string) *exec.Cmd {
		return command(append([]string{"--socket=socket", "--bind-address=127.0.0.1", "--port=" + port, "--mysqlx=off",
			"--secure-file-priv=" + home.dir, "--init-file=" + setup}, options...)...)
	}, os.Kill)
	return &Server{DB: db, URL: "mysql://media:" + Password + "@" + addr + "/media", Dir: home.dir, tb: tb}
}

// MariaDB starts a MariaDB server.
func MariaDB(tb testing.TB, options ...string) *Server {
	tb.Helper()
	binary := servertest.Binary(tb, prefer("/usr/sbin/mariadbd"), "mariadb-server")
	home := newHome(tb)
	setup := home.write("setup.sql", "CREATE DATABASE IF NOT EXISTS media;\n")
	// Without grant tables there is nothing to install, which saves seconds.
	db, addr := home.serve("mysql", "media:"+Password+"@tcp(%s)/media", "SELECT @@datadir", func(port string) *exec.Cmd {
		return home.command(binary, append([]string{"--no-defaults", "--datadir=" + home.dir, "--tmpdir=" + home.dir, "--socket=socket",
			"--bind-address=127.0.0.1", "--port=" + port, "--skip-grant-tables", "--init-file=" + setup,
			"--character-set-server=utf8mb4", "--innodb-log-file-size=4M", "--innodb-flush-log-at-trx-commit=0"}, options...)...)
	}, os.Kill)
	return &Server{DB: db, URL: "mysql://media:" + Password + "@" + addr + "/media", Dir: home.dir, tb: tb}
}

// PostgreSQL starts a PostgreSQL server, which takes the further options.
func PostgreSQL(tb testing.TB, options ...string) *Server {
	tb.Helper()
	binary := servertest.Binary(tb, prefer("/usr/lib/postgresql/*/bin/postgres"), "postgresql")
	home := newHome(tb)
	data := filepath.Join(home.dir, "data")
	initdb := home.command(filepath.Join(filepath.Dir(binary), "initdb"), "--pgdata="+data, "--no-sync", "--locale=C",
		"--encoding=UTF8", "--username=media", "--auth=password", "--pwfile="+home.write("password", Password))
	if output, err := initdb.CombinedOutput(); err != nil {
		tb.Fatalf("initdb: %v: %s", err, output)
	}
	const dsn = "postgres://media:" + Password + "@%s/postgres?sslmode=disable"
	db, addr := home.serve("pgx", dsn, "SHOW data_directory", func(port string) *exec.Cmd {
		return home.command(binary, append([]string{"-D", data, "-h", "127.0.0.1", "-p", port, "-k", "", "-F"}, options...)...)
	}, os.Interrupt) // killed, it would leave its shared memory behind
	return &Server{DB: db, URL: fmt.Sprintf(dsn, addr), Dir: home.dir, tb: tb}
}

// PgBouncer starts a pooler in transaction mode with one connection to a PostgreSQL
// server, and returns its URL.
func (s *Server) PgBouncer() string {
	s.tb.Helper()
	binary := servertest.Binary(s.tb, prefer("/usr/sbin/pgbouncer"), "pgbouncer")
	server, err := url.Parse(s.URL)
	if err != nil {
		s.tb.Fatal(err)
	}
	home := home{s.tb, s.Dir}
	users := home.write("users", `"media" "`+Password+`"`)
	const pooled = "postgres://media:" + Password + "@%s/postgres?sslmode=disable"
	_, addr := home.serve("pgx", pooled+"&default_query_exec_mode=exec", "SHOW data_directory", func(port string) *exec.Cmd {
		return home.command(binary, home.write("pgbouncer.ini", fmt.Sprintf(`[databases]
postgres = host=127.0.0.1 port=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = plain
auth_file = %s
pool_mode = transaction
default_pool_size = 1
`, server.Port(), port, users)))
	}, os.Kill)
	return fmt.Sprintf(pooled, addr)
}

// Exec runs statements that must succeed.
func (s *Server) Exec(statements ...string) {
	s.tb.Helper()
	for _, statement := range statements {
		if _, err := s.DB.Exec(statement); err != nil {
			s.tb.Fatalf("%s: %v", statement, err)
		}
	}
}

// prefer returns a program where Debian keeps it, which is off the PATH, or
// else its bare name.
func prefer(pattern string) string {
	if found, _ := filepath.Glob(pattern); len(found) > 0 {
		return found[len(found)-1]
	}
	return filepath.Base(pattern)
}

// A home is the folder of a server. It is no tb.TempDir, which only the test's
// own user may enter, because the servers refuse to run as root.
type home struct {
	tb  testing.TB
	dir string
}

func newHome(tb testing.TB) home {
	dir, err := os.MkdirTemp("", "quota-sql-")
	if err == nil {
		tb.Cleanup(func() { _ = os.RemoveAll(dir) })
		err = handOver(dir)
	}
	if err != nil {
		tb.Fatal(err)
	}
	return home{tb, dir}
}

func (h home) write(name, content string) string {
	path := filepath.Join(h.dir, name)
	if err := errors.Join(os.WriteFile(path, []byte(content), 0o600), handOver(path)); err != nil {
		h.tb.Fatal(err)
	}
	return path
}

func (h home) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Dir = h.dir
	dropRoot(cmd)
	servertest.DieWithParent(cmd)
	return cmd
}

// serve starts a server, again if another process takes its port first. dsn has
// a %s for the address, and dirQuery asks the server for its folder.
func (h home) serve(driver, dsn, dirQuery string, command func(port string) *exec.Cmd, stop os.Signal) (*sql.DB, string) {
	h.tb.Helper()
	var output strings.Builder
	for range 5 {
		port := strconv.Itoa(servertest.FreePort(h.tb))
		addr, process, exited := "127.0.0.1:"+port, command(port), make(chan struct{})
		db, err := sql.Open(driver, fmt.Sprintf(dsn, addr))
		if err != nil {
			h.tb.Fatal(err)
		}
		process.Stderr = &output
		if err := process.Start(); err != nil {
			h.tb.Fatal(err)
		}
		go func() {
			_ = process.Wait() // its output says more
			close(exited)
		}()
		h.tb.Cleanup(func() {
			_ = db.Close()
			if process.Process.Signal(stop) != nil {
				_ = process.Process.Kill() // fails only if it has exited
			}
			<-exited
		})

		var dir string
		servertest.Await(h.tb, "the database to start", func() error {
			select {
			case <-exited:
				return nil
			default:
				return db.QueryRow(dirQuery).Scan(&dir)
			}
		})
		if strings.Contains(dir, filepath.Base(h.dir)) {
			return db, addr
		}
		<-exited
	}
	h.tb.Fatalf("the database did not start: %s", &output)
	return nil, ""
}
