package upgrade_test

import (
	"bytes"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	module  = "github.com/quota/quota"
	outside = "example.com/user"
)

// The first release's example programs with their tests, the examples in its
// documentation, and its Store from outside the module go into a module of
// their own, which requires this release.
func TestItsExamplesAndAnOutsideStoreRunUnchanged(t *testing.T) {
	source, dir := os.DirFS(firstSource(t)), t.TempDir()
	write := func(name string, text []byte) {
		require.NoError(t, os.MkdirAll(filepath.Join(dir, path.Dir(name)), 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), text, 0o600))
	}
	for _, pattern := range []string{
		"examples/*/*", "*example_test.go", "*/example_test.go", "*/*/example_test.go", "storetest/mapstore_test.go",
		"ingest/testdata/*.jsonl", "internal/redistest/*", "internal/servertest/*",
	} {
		names, err := fs.Glob(source, pattern)
		require.NoError(t, err)
		require.NotEmpty(t, names, pattern)
		for _, name := range names {
			text, err := fs.ReadFile(source, name)
			require.NoError(t, err)
			// Only tests and their helpers have such imports, to start servers.
			write(name, bytes.ReplaceAll(text, []byte(module+"/internal/"), []byte(outside+"/internal/")))
		}
	}
	for _, name := range []string{"go.mod", "go.sum"} {
		text, err := os.ReadFile(inCheckout(t, name))
		require.NoError(t, err)
		write(name, text)
	}
	run(t, command(dir, "go", "mod", "edit", "-module", outside, "-require", module+"@v0.0.0", "-replace", module+"="+inCheckout(t, ".")))

	results := run(t, command(dir, "go", "test", "-count=1", "-vet=off", "-v", "./..."))
	for _, name := range []string{"TestAStoreFromOutsideTheModulePasses", "TestOnLevelDB", "TestInMemory", "ExampleSwitch", "ExampleConsume"} {
		assert.True(t, strings.Contains(results, "--- PASS: "+name+" "), "%s did not run", name)
	}
}
