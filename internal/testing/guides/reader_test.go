//go:build unix

package guides_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/servertest"
)

const checkout = "../../.."

var (
	fenced   = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")
	saveAs   = regexp.MustCompile("(?i)save\\s+(?:\\w+\\s+)+as\\s+`([^`]+)`[^\n]*(?:\n[^\n]+)*\n+$")
	prompted = regexp.MustCompile(`(?m)^\$ ((?:.*\\\n)*.*)\n`)
	moment   = regexp.MustCompile(`\d{4}-\d\d-\d\d|\d\d:\d\d(:\d\d(\\\.\d+)?)?`)
)

// A reader follows one page in a shell, in an empty folder. It saves a block of code that
// the page says to save as a file, and types each line of a console block that starts with $.
// In the output that the page shows, … stands for any text.
//
// It repeats a command until that gives the output shown, if the command's comment says so
// or the one before it has started a server.
type reader struct {
	*testing.T
	page, bin, dir string
	// anyMoment says that the page's dates and times stand for the present.
	anyMoment bool

	keys   io.Writer
	screen *bufio.Reader
}

// A step is a file with its text, or a command with its output.
type step struct{ file, command, text string }

func buildCommand(t *testing.T) (bin string) {
	bin = t.TempDir()
	output, err := exec.Command("go", "build", "-C", checkout, "-buildvcs=false", "-ldflags=-s -w", "-o", bin, "./quota").CombinedOutput()
	require.NoError(t, err, "%s", output)
	return bin
}

func newReader(t *testing.T, page, bin string) *reader {
	root, err := filepath.Abs(checkout)
	require.NoError(t, err)
	text, err := os.ReadFile(filepath.Join(root, page))
	require.NoError(t, err)
	r := &reader{T: t, page: string(text), bin: bin, dir: t.TempDir()}
	r.replace("$HOME/quota", root)
	return r
}

func (r *reader) replace(text, with string) { r.page = strings.ReplaceAll(r.page, text, with) }

func (r *reader) countsToday() { r.anyMoment = true }

func (r *reader) steps() (steps []step) {
	for _, at := range fenced.FindAllStringSubmatchIndex(r.page, -1) {
		before, language, block := r.page[:at[0]], r.page[at[2]:at[3]], r.page[at[4]:at[5]]
		if language == "console" {
			outputs := prompted.Split(block, -1)[1:]
			for i, typed := range prompted.FindAllStringSubmatch(block, -1) {
				steps = append(steps, step{command: typed[1], text: outputs[i]})
			}
			continue
		}
		name := saveAs.FindStringSubmatch(before)
		if name != nil {
			steps = append(steps, step{file: name[1], text: block})
		} else {
			assert.Equal(r, "text", language, "nothing runs this block:\n%s", block)
		}
	}
	return steps
}

func (r *reader) follow() {
	steps := r.steps()
	require.NotEmpty(r, steps)
	r.openShell()
	starting := false
	for _, s := range steps {
		switch {
		case s.file != "":
			require.NoError(r, os.WriteFile(filepath.Join(r.dir, s.file), []byte(s.text), 0o600))
		case starting || strings.Contains(s.command, "# repeat"):
			servertest.Await(r.T, "the output of "+s.command, func() error { return r.try(s) })
		default:
			assert.NoError(r, r.try(s))
		}
		starting = strings.HasSuffix(s.command, "&")
	}
}

func (r *reader) openShell() {
	shell := exec.Command(servertest.Binary(r.T, "bash", "bash"), "--norc")
	shell.Dir = r.dir
	shell.Env = append(os.Environ(), "PATH="+r.bin+":"+os.Getenv("PATH"), "QUOTA_STORE=", "GOWORK=off")
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	var err error
	r.keys, err = shell.StdinPipe()
	require.NoError(r, err)
	screen, err := shell.StdoutPipe()
	require.NoError(r, err)
	r.screen = bufio.NewReader(screen)
	shell.Stderr = shell.Stdout
	require.NoError(r, shell.Start())
	r.Cleanup(func() {
		assert.NoError(r, syscall.Kill(-shell.Process.Pid, syscall.SIGKILL))
		_ = shell.Wait()
	})
}

func (r *reader) try(s step) error {
	_, err := fmt.Fprintf(r.keys, "{ %s\n} </dev/null; printf '\\0'\n", s.command)
	require.NoError(r, err)
	got, err := r.screen.ReadString(0)
	require.NoError(r, err, got)
	got = strings.TrimSpace(strings.TrimSuffix(got, "\x00"))

	pattern := regexp.QuoteMeta(strings.TrimSpace(s.text))
	pattern = regexp.MustCompile(`\n?…\n?`).ReplaceAllLiteralString(pattern, `(?s:.*)`)
	if r.anyMoment {
		pattern = moment.ReplaceAllLiteralString(pattern, `[-:.\d]+`)
	}
	if !regexp.MustCompile("^" + pattern + "$").MatchString(got) {
		return fmt.Errorf("$ %s\n%s\n--- but the page has ---\n%s", s.command, got, s.text)
	}
	return nil
}
