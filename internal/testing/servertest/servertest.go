// Package servertest runs real servers for tests, on loopback.
package servertest

import (
	"net"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/quota/quota/internal/concurrent/pace"
)

// Lacks skips a test that this machine cannot run, or fails it if
// QUOTA_REQUIRE_SERVERS is 1.
func Lacks(tb testing.TB, format string, args ...any) {
	tb.Helper()
	if os.Getenv("QUOTA_REQUIRE_SERVERS") == "1" {
		tb.Fatalf(format, args...)
	}
	tb.Skipf(format, args...)
}

// Binary returns the path of a server's program, or calls [Lacks].
func Binary(tb testing.TB, name, debianPackage string) string {
	tb.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Lacks(tb, "this test needs %s: install it, for example with apt-get install %s", name, debianPackage)
	}
	return path
}

// FreePort returns a loopback port that was free a moment ago.
func FreePort(tb testing.TB) int {
	tb.Helper()
	listener := Listen(tb)
	port := listener.Addr().(*net.TCPAddr).Port
	if err := listener.Close(); err != nil {
		tb.Fatal(err)
	}
	return port
}

// Listen opens a free loopback port.
func Listen(tb testing.TB) net.Listener {
	tb.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	return listener
}

// Await polls until check returns nil, and fails the test with its last error
// after a minute. It is for states of other processes, which no clock can be
// injected into.
func Await(tb testing.TB, what string, check func() error) {
	tb.Helper()
	deadline := time.Now().Add(time.Minute)
	backoff := pace.Backoff{First: time.Millisecond, Longest: 50 * time.Millisecond}
	for {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting for %s: %v", what, err)
		}
		time.Sleep(backoff.Next())
	}
}
