package upgrade_test

import (
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	module  = "github.com/quota/quota"
	outside = "example.com/user"
)

// A release's example programs with their tests, the examples in its documentation, and
// its Store from outside the module go into a module of their own, which requires this release.
func TestItsExamplesAndAnOutsideStoreRunUnchanged(t *testing.T) { fromEachRelease(t, runExamples) }

func runExamples(t *testing.T, old release) {
	source, dir := os.DirFS(old.prepare(t)), t.TempDir()
	write := func(name string, text []byte) {
		require.NoError(t, os.MkdirAll(filepath.Join(dir, path.Dir(name)), 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), text, 0o600))
	}
	wanted := regexp.MustCompile(`^examples/|example_test\.go$|^storetest/mapstore_test\.go$|^ingest/testdata/[^/]*\.jsonl$|^limitsfile/testdata/|^internal/(redis|server)test/`)
	// Only tests and the examples' own helpers have such imports.
	own := strings.NewReplacer(module+"/internal/", outside+"/internal/", module+"/examples/internal/", outside+"/examples/internal/")
	require.NoError(t, fs.WalkDir(source, ".", func(name string, entry fs.DirEntry, err error) error {
		if name == "examples/tus" { // a module of its own, which would compile tusd
			return fs.SkipDir
		}
		if err != nil || entry.IsDir() || !wanted.MatchString(name) {
			return err
		}
		text, err := fs.ReadFile(source, name)
		write(name, []byte(own.Replace(string(text))))
		return err
	}))
	for _, name := range []string{"go.mod", "go.sum"} {
		text, err := os.ReadFile(inCheckout(t, name))
		require.NoError(t, err)
		write(name, text)
	}
	run(t, command(dir, "go", "mod", "edit", "-module", outside, "-require", module+"@v0.0.0", "-replace", module+"="+inCheckout(t, ".")))

	results := run(t, command(dir, "go", "test", "-count=1", "-vet=off", "-ldflags=-s -w", "-v", "./..."))
	mustRun := []string{"TestAStoreFromOutsideTheModulePasses", "TestOnLevelDB", "TestInMemory", "ExampleClient_Add", "ExampleConsume"}
	// The second release keeps this example in a file that imports its internal packages,
	// so it cannot be copied out.
	if old.name == first.name {
		mustRun = append(mustRun, "ExampleSwitch")
	}
	for _, name := range mustRun {
		assert.True(t, strings.Contains(results, "--- PASS: "+name+" "), "%s did not run", name)
	}
}
