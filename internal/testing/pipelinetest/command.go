package pipelinetest

import (
	"encoding/json"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/servertest"
)

// A Command is the quota command, built from this tree, with the flags that each run gets.
type Command struct {
	tb    testing.TB
	path  string
	flags []string
}

// Build builds the command, which takes a few seconds.
func Build(tb testing.TB) Command {
	tb.Helper()
	installation(tb)
	path := filepath.Join(tb.TempDir(), "quota")
	output, err := exec.CommandContext(tb.Context(), "go", "build", "-o", path, "github.com/quota/quota/quota").CombinedOutput()
	require.NoError(tb, err, "%s", output)
	return Command{tb: tb, path: path}
}

// With returns the command for another test, with other flags such as --store.
func (c Command) With(tb testing.TB, flags ...string) Command { return Command{tb, c.path, flags} }

// Start runs it in the background, in a folder of its own.
func (c Command) Start(args ...string) *Process { return c.StartWithEnv(nil, args...) }

// StartWithEnv is Start with more variables, each as NAME=VALUE.
func (c Command) StartWithEnv(env []string, args ...string) *Process {
	return Start(c.tb, c.tb.TempDir(), slices.Concat([]string{"env"}, env, []string{c.path}, c.flags, args)...)
}

// Run returns its exit status and its output. Any goroutine may call it.
func (c Command) Run(args ...string) (status int, stdout, stderr string) {
	var out, errOut strings.Builder
	cmd := exec.CommandContext(c.tb.Context(), c.path, append(args[:len(args):len(args)], c.flags...)...)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	servertest.DieWithParent(cmd)
	if err := cmd.Run(); cmd.ProcessState == nil {
		return -1, "", err.Error()
	}
	return cmd.ProcessState.ExitCode(), out.String(), errOut.String()
}

// Exits returns all the output of a run that must end with the given status.
func (c Command) Exits(status int, args ...string) string {
	c.tb.Helper()
	got, stdout, stderr := c.Run(args...)
	require.Equal(c.tb, status, got, "quota %q\n%s%s", args, stdout, stderr)
	return stdout + stderr
}

// Counters returns those that are not zero, or nil if the store does not answer.
func (c Command) Counters() map[quota.Key]quota.Usage {
	c.tb.Helper()
	status, stdout, _ := c.Run("export", "--json")
	if status != 0 {
		return nil
	}
	counters := map[quota.Key]quota.Usage{}
	for line := range strings.Lines(stdout) {
		var counter struct {
			quota.Key
			quota.Usage
		}
		require.NoError(c.tb, json.Unmarshal([]byte(line), &counter))
		if counter.Usage != (quota.Usage{}) {
			counters[counter.Key] = counter.Usage
		}
	}
	return counters
}
