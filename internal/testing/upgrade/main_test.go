// Package upgrade_test builds the first release from the git history, and checks
// that its data, its processes and its users' programs work with this one.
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

// scratch holds the first release's source, and the programs of both releases.
var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "quota-upgrade-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

// firstSource returns the folder with the first release's source.
func firstSource(t *testing.T) string {
	t.Helper()
	dir, err := unpackFirst()
	if errors.Is(err, releasetest.ErrNoHistory) {
		servertest.Lacks(t, "%v", err)
	}
	require.NoError(t, err)
	return dir
}

var unpackFirst = sync.OnceValues(func() (string, error) {
	dir := filepath.Join(scratch, "source")
	return dir, cmp.Or(releasetest.UnpackFirst(checkout, dir), os.CopyFS(filepath.Join(dir, "service"), os.DirFS("testdata/service")))
})

// A release is the folder with its builds of the command and of testdata/service.
type release string

func releases(t *testing.T) (first, current release) {
	t.Helper()
	source := firstSource(t)
	first, current = release(filepath.Join(scratch, "first")), release(filepath.Join(scratch, "current"))
	built.Do(func() {
		errBuild = cmp.Or(first.build(source, "./service"), current.build(checkout, "./internal/testing/upgrade/testdata/service"))
	})
	require.NoError(t, errBuild)
	return first, current
}

var (
	built    sync.Once
	errBuild error
)

func (r release) build(source, service string) error {
	_, err := output(command(source, "go", "build", "-buildvcs=false", "-ldflags=-w", "-o", string(r)+"/", "./quota", service))
	return err
}

// command runs one of the release's programs in the scratch folder.
func (r release) command(program string, args ...string) *exec.Cmd {
	return command(scratch, filepath.Join(string(r), program), args...)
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
