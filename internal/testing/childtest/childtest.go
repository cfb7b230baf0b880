// Package childtest runs part of a test in a process of its own, so that the
// test can kill it.
package childtest

import (
	"bufio"
	"os"
	"os/exec"
	"sync"
	"testing"

	"github.com/quota/quota/internal/testing/servertest"
)

const argVariable = "QUOTA_TEST_CHILD"

// Arg returns what [Start] was given, and whether this process is the child.
func Arg() (string, bool) { return os.LookupEnv(argVariable) }

// A Child is the running test, started again in another process.
type Child struct {
	// Output reads the lines that the child prints, those before its death too.
	Output  *bufio.Scanner
	process *exec.Cmd
	reaped  sync.Once
}

// Start runs the current top-level test again, in a process where Arg returns arg.
func Start(t *testing.T, arg string) *Child {
	t.Helper()
	process := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=2m")
	process.Env = append(os.Environ(), argVariable+"="+arg)
	process.Stderr = os.Stderr
	servertest.DieWithParent(process)
	output, err := process.StdoutPipe()
	if err == nil {
		err = process.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	c := &Child{Output: bufio.NewScanner(output), process: process}
	t.Cleanup(c.Wait)
	return c
}

// Kill ends the child as kill -9 does.
func (c *Child) Kill() { _ = c.process.Process.Kill() } // fails only if it has exited

// Wait kills the child, and returns once its files and locks are free. Any goroutine may
// call it.
func (c *Child) Wait() {
	c.Kill()
	c.reaped.Do(func() { _ = c.process.Wait() }) // always "killed"
}
