package quota_test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// layers are those of docs/architecture.md, from the bottom up. A folder may import
// from its own layer and those below. A folder that is not listed is a public package.
var layers = [][]string{
	{"internal/driver", "internal/text", "internal/compactid", "internal/concurrent", "internal/settings", "keyspace"},
	{"internal/migrate", "internal/holds"},
	{"internal/redis", "reaper"},
	{"."},
	{"internal/localshare", "internal/progress", "internal/localholds", "internal/daynumber", "internal/input", "internal/web"},
	{public, "internal/report"},
	{"internal/cli"},
	{"quota", "examples", "bench", "storetest", "internal/testing"},
}

const public = "*"

func layerOf(t *testing.T, folder string) int {
	for i, layer := range layers {
		if slices.ContainsFunc(layer, func(top string) bool { return folder == top || strings.HasPrefix(folder, top+"/") }) {
			return i
		}
	}
	require.False(t, strings.HasPrefix(folder, "internal/"), "%s is in no layer", folder)
	return slices.IndexFunc(layers, func(layer []string) bool { return slices.Contains(layer, public) })
}

// eachImport passes visit the folder of each source file that is no test, and what it imports.
func eachImport(t *testing.T, visit func(folder, imported string)) {
	require.NoError(t, filepath.WalkDir(".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") || strings.Contains(path, "testdata") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		for _, spec := range file.Imports {
			visit(filepath.ToSlash(filepath.Dir(path)), strings.Trim(spec.Path.Value, `"`))
		}
		return nil
	}))
}

func TestImportsRunOneWay(t *testing.T) {
	eachImport(t, func(folder, imported string) {
		if rest, ours := strings.CutPrefix(imported, "github.com/quota/quota"); ours {
			assert.LessOrEqual(t, layerOf(t, filepath.ToSlash(filepath.Clean("."+rest))), layerOf(t, folder), "%s imports %s", folder, imported)
		}
	})
}

func TestTheRedisStoreReachesGoRedisOnlyThroughItsAdapter(t *testing.T) {
	eachImport(t, func(folder, imported string) {
		if strings.HasPrefix(folder, "internal/redis/redis") {
			assert.NotContains(t, imported, "go-redis", folder)
		}
	})
}

func TestAnExampleCanBeCopiedOut(t *testing.T) {
	eachImport(t, func(folder, imported string) {
		if strings.HasPrefix(folder, "examples/") {
			assert.NotRegexp(t, `^github.com/quota/quota/(internal|examples)/`, imported, folder)
		}
	})
}
