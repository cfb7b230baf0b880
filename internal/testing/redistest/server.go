// Package redistest starts real Redis servers, clusters and sentinels for
// tests, and a proxy that injects faults in front of them.
package redistest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/servertest"
)

// Faults are the point of these tests, and go-redis would log each one.
func init() { logging.Disable() }

// A Server is a redis-server process that ends with its test.
type Server struct {
	Addr string
	// Admin is a client with every permission.
	Admin *redis.Client

	tb      testing.TB
	port    int
	dir     string
	args    []string
	process *exec.Cmd
	exited  chan struct{}
}

// Start runs a server without persistence. Each of config is a line of
// redis.conf.
func Start(tb testing.TB, config ...string) *Server {
	tb.Helper()
	return start(tb, func() []string { return config })
}

// start tries again if another process takes a port first.
func start(tb testing.TB, config func() []string, args ...string) *Server {
	tb.Helper()
	binary := servertest.Binary(tb, "redis-server", "redis-server")
	var err error
	for range 5 {
		s := &Server{tb: tb, port: servertest.FreePort(tb), dir: tb.TempDir()}
		s.Addr = "127.0.0.1:" + strconv.Itoa(s.port)
		file := filepath.Join(s.dir, "redis.conf")
		s.args = append([]string{binary, file}, args...)
		lines := append([]string{"bind 127.0.0.1", "port " + strconv.Itoa(s.port), `save ""`, "logfile redis.log"}, config()...)
		if err := os.WriteFile(file, []byte(strings.Join(lines, "\n")+"\n"), 0o600); err != nil {
			tb.Fatal(err)
		}
		tb.Cleanup(s.Kill)
		s.Admin = s.Client()
		if err = s.launch(); err == nil {
			return s
		}
	}
	tb.Fatal(err)
	return nil
}

func (s *Server) launch() error {
	process, exited := exec.Command(s.args[0], s.args[1:]...), make(chan struct{})
	process.Dir = s.dir
	var output strings.Builder
	process.Stderr = &output
	servertest.DieWithParent(process)
	if err := process.Start(); err != nil {
		return err
	}
	s.process, s.exited = process, exited
	go func() {
		_ = process.Wait() // always "killed"
		close(exited)
	}()

	var failure error
	servertest.Await(s.tb, "redis-server to start", func() error {
		select {
		case <-exited:
			log, _ := os.ReadFile(filepath.Join(s.dir, "redis.log"))
			failure = fmt.Errorf("redis-server exited: %s%s", &output, log)
			return nil
		default:
			return s.probe()
		}
	})
	return failure
}

// probe uses a new client, because a pool that failed to dial backs off.
func (s *Server) probe() error {
	rdb := redis.NewClient(&redis.Options{Addr: s.Addr, MaxRetries: -1, DialerRetries: 1})
	defer rdb.Close()
	info, err := rdb.Info(context.Background(), "server").Result()
	if err != nil {
		return err
	}
	if !strings.Contains(info, fmt.Sprintf("process_id:%d\r", s.process.Process.Pid)) {
		return errors.New("another server has the port")
	}
	return rdb.Ping(context.Background()).Err()
}

// Client returns a new client with go-redis's default options.
func (s *Server) Client() *redis.Client { return Dial(s.tb, &redis.Options{Addr: s.Addr}) }

// Dial returns a client that is closed when the test ends.
func Dial(tb testing.TB, opts *redis.Options) *redis.Client {
	rdb := redis.NewClient(opts)
	tb.Cleanup(func() { _ = rdb.Close() })
	return rdb
}

// Restricted adds an ACL user who may not use scripts, transactions or
// dangerous commands, and returns options that log in as that user.
func (s *Server) Restricted() *redis.Options {
	s.tb.Helper()
	s.Do("acl", "setuser", "counter", "on", ">s3cret", "~*", "+@all", "-@scripting", "-@transaction", "-@dangerous")
	return &redis.Options{Addr: s.Addr, Username: "counter", Password: "s3cret"}
}

// Do runs a command that must succeed.
func (s *Server) Do(args ...any) {
	s.tb.Helper()
	if err := s.Admin.Do(context.Background(), args...).Err(); err != nil {
		s.tb.Fatalf("%v: %v", args, err)
	}
}

// FailSnapshot has the server answer writes and PING with MISCONF.
func (s *Server) FailSnapshot() {
	s.tb.Helper()
	if err := os.Mkdir(filepath.Join(s.dir, "dump.rdb"), 0o700); err != nil {
		s.tb.Fatal(err)
	}
	s.Do("config", "set", "save", "3600 1")
	s.Do("bgsave")
	s.AwaitInfo("rdb_last_bgsave_status:err")
}

// AwaitInfo waits until INFO has the given text.
func (s *Server) AwaitInfo(want string) {
	s.tb.Helper()
	servertest.Await(s.tb, want, func() error {
		if info := s.Admin.Info(context.Background()).Val(); !strings.Contains(info, want) {
			return fmt.Errorf("INFO says %s", info)
		}
		return nil
	})
}

// SkipUnless runs a command that only some servers know, and skips the test on others.
func (s *Server) SkipUnless(args ...any) {
	s.tb.Helper()
	if err := s.Admin.Do(context.Background(), args...).Err(); err != nil {
		s.tb.Skipf("this server does not take %v: %v", args, err)
	}
}

// Kill ends the server as kill -9 does.
func (s *Server) Kill() {
	if s.process != nil {
		_ = s.process.Process.Kill() // fails only if it has exited
		<-s.exited
	}
}

// Restart starts a killed server again, on the same port and files.
func (s *Server) Restart() {
	s.tb.Helper()
	servertest.Await(s.tb, "redis-server to restart", s.launch)
}

// Hang freezes the server with its connections open, until Resume.
func (s *Server) Hang() { s.signal(stopSignal) }

// Resume undoes Hang.
func (s *Server) Resume() { s.signal(continueSignal) }

func (s *Server) signal(sig os.Signal) {
	if sig == nil {
		s.tb.Skip("this system cannot freeze a process")
	}
	if err := s.process.Process.Signal(sig); err != nil {
		s.tb.Fatal(err)
	}
}

// Load runs the commands in a file, of which each line is a JSON array.
func (s *Server) Load(path string) {
	s.tb.Helper()
	commands, err := os.ReadFile(path)
	require.NoError(s.tb, err)
	for line := range bytes.Lines(commands) {
		var args []any
		require.NoError(s.tb, json.Unmarshal(line, &args))
		s.Do(args...)
	}
}
