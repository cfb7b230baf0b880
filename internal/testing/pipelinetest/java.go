// Package pipelinetest starts real Apache Kafka, Kafka Connect with Debezium, and Canal, on
// loopback. .ci/pipeline fetches them with the Maven files in artifacts/, and names
// their folder in QUOTA_KAFKA. Without that, a test that needs them is skipped.
package pipelinetest

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/servertest"
)

// patience is how long a JVM may take to do anything, on a machine that is short of CPU.
const patience = 3 * time.Minute

// installation returns the folder with lib/, plugins/ and canal/.
func installation(tb testing.TB) string {
	tb.Helper()
	dir := os.Getenv("QUOTA_KAFKA")
	if dir == "" {
		tb.Skip("this test needs Apache Kafka: run .ci/pipeline")
	}
	return dir
}

// Settings are the lines of a properties file.
type Settings map[string]string

func (s Settings) with(more Settings) Settings {
	all := maps.Clone(s)
	maps.Copy(all, more)
	return all
}

func (s Settings) write(tb testing.TB, dir, name string) string {
	var text strings.Builder
	for _, key := range slices.Sorted(maps.Keys(s)) {
		fmt.Fprintf(&text, "%s=%s\n", key, strings.ReplaceAll(s[key], `\`, `\\`))
	}
	path := filepath.Join(dir, name)
	require.NoError(tb, os.WriteFile(path, []byte(text.String()), 0o600))
	return path
}

// java returns the arguments that run a class or a source file, with the libraries in one
// folder of the installation. They favour a quick start.
func java(tb testing.TB, libraries, class string, args ...string) []string {
	return append([]string{
		servertest.Binary(tb, "java", "default-jdk-headless"), "-Xmx768m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData",
		"-Djava.net.preferIPv4Stack=true", "-Duser.timezone=UTC", "-Djava.util.logging.config.file=" + os.DevNull,
		"-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
		"-cp", filepath.Join(installation(tb), libraries, "*"), class,
	}, args...)
}

// A Process is a program that a test can kill and start again. It ends with the test.
type Process struct {
	tb     testing.TB
	dir    string
	args   []string
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start runs a program in dir, where it also keeps its output.
func Start(tb testing.TB, dir string, args ...string) *Process {
	p := &Process{tb: tb, dir: dir, args: args}
	p.Restart()
	tb.Cleanup(func() {
		p.Kill()
		if output := p.Output(); tb.Failed() {
			tb.Logf("the output in %s ends with:\n%s", dir, output[max(len(output)-4000, 0):])
		}
	})
	return p
}

// Restart starts a process that has ended again.
func (p *Process) Restart() {
	output, err := os.OpenFile(filepath.Join(p.dir, "output"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	require.NoError(p.tb, err)
	defer output.Close()
	cmd, exited := exec.Command(p.args[0], p.args[1:]...), make(chan struct{})
	cmd.Dir = p.dir
	cmd.Stdout, cmd.Stderr = output, output
	servertest.DieWithParent(cmd)
	require.NoError(p.tb, cmd.Start())
	go func() {
		defer close(exited)
		_ = cmd.Wait() // its state says more
	}()
	p.cmd, p.exited = cmd, exited
}

// Kill ends the process as kill -9 does.
func (p *Process) Kill() { p.End(os.Kill) }

// End sends a signal, and returns the state in which the process exits.
func (p *Process) End(signal os.Signal) *os.ProcessState {
	p.Signal(signal)
	return p.Wait()
}

// Wait returns the state in which the process exits.
func (p *Process) Wait() *os.ProcessState {
	<-p.exited
	return p.cmd.ProcessState
}

// Signal does nothing to a process that has exited.
func (p *Process) Signal(signal os.Signal) { _ = p.cmd.Process.Signal(signal) }

// PID returns the id of the process.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Output returns what the process has written in all its runs.
func (p *Process) Output() string {
	output, _ := os.ReadFile(filepath.Join(p.dir, "output"))
	return string(output)
}

// Await polls until check returns nil. It fails the test if the process exits first.
func (p *Process) Await(what string, check func() error) {
	p.tb.Helper()
	p.await(p.tb, what, check)
}

// await is for a test that shares the process with others.
func (p *Process) await(tb testing.TB, what string, check func() error) {
	tb.Helper()
	for deadline := time.Now().Add(patience); ; {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting for %s: %v", what, err)
		}
		select {
		case <-p.exited:
			tb.Fatalf("the process exited before %s: %v", what, err)
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// AwaitOutput waits until the process has written a text.
func (p *Process) AwaitOutput(text string) {
	p.tb.Helper()
	p.Await("its output has "+text, func() error {
		if !strings.Contains(p.Output(), text) {
			return errors.New("it has not")
		}
		return nil
	})
}
