// Package upgrade_test builds the earlier releases from the git history, and checks
// that their data, their processes and their users' programs work with this one.
package upgrade_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/releasetest"
	"github.com/quota/quota/internal/testing/servertest"
)

const checkout = "../../.."

// scratch holds the earlier releases' source, and the programs of all releases.
var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "quota-upgrade-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

// A release is a version's source, with its builds of the command and of the programs in testdata.
type release struct {
	name   string
	source func() (dir string, err error)
	build  func() error
}

var (
	first   = earlier("first", releasetest.UnpackFirst, "service")
	second  = earlier("second", releasetest.UnpackSecond, "service", "uploader")
	current = newRelease("current", func() (string, error) { return checkout, nil }, "service", "uploader")
)

// programs is where each release's source has the programs of testdata.
const programs = "./internal/testing/upgrade/testdata/"

func earlier(name string, unpack func(checkout, dir string) error, names ...string) release {
	return newRelease(name, func() (string, error) {
		dir := filepath.Join(scratch, name+"-source")
		return dir, cmp.Or(unpack(checkout, dir), os.CopyFS(filepath.Join(dir, programs), os.DirFS("testdata")))
	}, names...)
}

func newRelease(name string, source func() (string, error), names ...string) release {
	r := release{name: name, source: sync.OnceValues(source)}
	r.build = sync.OnceValue(func() error {
		dir, err := r.source()
		if err != nil {
			return err
		}
		args := []string{"build", "-buildvcs=false", "-ldflags=-w", "-o", filepath.Join(scratch, name) + "/", "./quota"}
		for _, program := range names {
			args = append(args, programs+program)
		}
		_, err = output(command(dir, "go", args...))
		return err
	})
	return r
}

// prepare builds r and this release, and returns the folder with r's source.
func (r release) prepare(t *testing.T) string {
	t.Helper()
	dir, err := r.source()
	if errors.Is(err, releasetest.ErrNoHistory) {
		servertest.Lacks(t, "%v", err)
	}
	require.NoError(t, r.build())
	require.NoError(t, current.build())
	return dir
}

func fromEachRelease(t *testing.T, test func(t *testing.T, old release)) {
	t.Parallel()
	for _, old := range []release{first, second} {
		t.Run(old.name, func(t *testing.T) {
			old.prepare(t)
			test(t, old)
		})
	}
}

// command runs one of the release's programs in the scratch folder.
func (r release) command(program string, args ...string) *exec.Cmd {
	return command(scratch, filepath.Join(scratch, r.name, program), args...)
}

func (r release) quota(t *testing.T, s store, args ...string) string {
	t.Helper()
	return run(t, r.command("quota", append(args, "--store", s.url)...))
}

func (r release) service(t *testing.T, job string, s store, buffer ...string) string {
	t.Helper()
	return run(t, r.command("service", append([]string{job, s.arg}, buffer...)...))
}

// counters returns the rows of an export.
func (r release) counters(t *testing.T, s store) []string {
	t.Helper()
	return strings.Split(strings.TrimSpace(r.quota(t, s, "export")), "\n")[1:]
}

func command(dir, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOWORK=off")
	servertest.DieWithParent(cmd)
	return cmd
}

func output(cmd *exec.Cmd) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", cmd, err, &stdout, &stderr)
	}
	return stdout.String(), nil
}

func run(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	text, err := output(cmd)
	require.NoError(t, err)
	return text
}

// inCheckout returns the absolute path of a file of this release.
func inCheckout(t *testing.T, name string) string {
	path, err := filepath.Abs(filepath.Join(checkout, name))
	require.NoError(t, err)
	return path
}

// A store is an empty one, named for the command and for the service.
type store struct {
	url, arg string
	server   *redistest.Server // nil for LevelDB
}

func levelDB(t *testing.T) store {
	dir := t.TempDir()
	return store{url: "leveldb:" + dir, arg: "leveldb=" + dir}
}

func onRedis(t *testing.T, test func(t *testing.T, s store)) {
	for mode, scripts := range map[string]bool{"plain": false, "scripts": true} {
		t.Run(mode, func(t *testing.T) {
			server := redistest.Start(t)
			test(t, store{fmt.Sprintf("redis://%s?scripts=%t", server.Addr, scripts), mode + "=" + server.Addr, server})
		})
	}
}

func onEachStore(t *testing.T, test func(t *testing.T, s store)) {
	t.Run("leveldb", func(t *testing.T) { test(t, levelDB(t)) })
	onRedis(t, test)
}
