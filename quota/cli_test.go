package main

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/clocktest"
)

// A cli runs the command in this process. Its store is a LevelDB folder of its
// own, and its clock stands at noon UTC on 2026-03-01.
type cli struct {
	t     *testing.T
	dir   string
	env   map[string]string
	clock *clocktest.Clock
	stdin io.Reader
	// stdout, if set, takes the place of the captured stream.
	stdout io.Writer
	// terminal makes both output streams terminals.
	terminal bool
}

func newCLI(t *testing.T) *cli {
	c := &cli{t: t, dir: t.TempDir(), clock: clocktest.New(), stdin: strings.NewReader("")}
	c.env = map[string]string{"QUOTA_STORE": c.leveldb("data")}
	return c
}

// leveldb returns the URL of a folder that ends with the test.
func (c *cli) leveldb(name string) string { return "leveldb:" + filepath.Join(c.dir, name) }

// file writes a file that ends with the test, and returns its path.
func (c *cli) file(name, content string) string {
	c.t.Helper()
	path := filepath.Join(c.dir, name)
	require.NoError(c.t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(c.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

type outcome struct {
	status         int
	stdout, stderr string
}

func (c *cli) run(args ...string) outcome { return c.runContext(c.t.Context(), args...) }

// runContext runs a command that the end of ctx interrupts, as Ctrl-C does.
func (c *cli) runContext(ctx context.Context, args ...string) outcome {
	var stdout, stderr strings.Builder
	sys := system{
		stdin: c.stdin, stdout: &stdout, stderr: &stderr,
		getenv: func(name string) string { return c.env[name] }, now: c.clock.Now,
	}
	if c.stdout != nil {
		sys.stdout = c.stdout
	}
	if c.terminal {
		sys.stdoutWidth, sys.stderrWidth = 80, 80
	}
	status := newApp(sys).run(ctx, args)
	return outcome{status, stdout.String(), stderr.String()}
}

// exits runs a command that must end with the given status.
func (c *cli) exits(status int, args ...string) outcome {
	c.t.Helper()
	got := c.run(args...)
	require.Equal(c.t, status, got.status, "quota %q\nstdout: %s\nstderr: %s", args, got.stdout, got.stderr)
	return got
}

// ok runs a command that must succeed, and returns its stdout.
func (c *cli) ok(args ...string) string {
	c.t.Helper()
	return c.exits(exitDone, args...).stdout
}

// decode runs a command with --json that must succeed, and reads its result.
func (c *cli) decode(result any, args ...string) {
	c.t.Helper()
	require.NoError(c.t, json.Unmarshal([]byte(c.ok(append([]string{"--json"}, args...)...)), result))
}
