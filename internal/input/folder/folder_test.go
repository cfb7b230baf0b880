package folder

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/input/notes"
)

const sparkPart = "part-00000-b33e213e-a0bd-4ad8-8e13-20329de98e10-c000.csv"

// enter makes files, each written as NAME or "NAME:CONTENT", in a new working folder.
func enter(t *testing.T, files ...string) {
	t.Chdir(t.TempDir())
	for _, file := range files {
		name, content, _ := strings.Cut(file, ":")
		require.NoError(t, os.MkdirAll(filepath.Dir(name), 0o700))
		require.NoError(t, os.WriteFile(name, []byte(content), 0o600))
	}
}

func paths(t *testing.T, given ...string) (found []string) {
	files, err := List(given, nil)
	require.NoError(t, err)
	for _, f := range files {
		found = append(found, filepath.ToSlash(f.Path))
	}
	return found
}

func TestListLeavesOutWhatHadoopDoes(t *testing.T) {
	enter(t, "b.csv", "_SUCCESS", ".b.csv.crc", "b.crc", ".git/x", "_flag=1/a", "ext=.crc/a", ".x=1/a", "base_20260301.csv", "delta_20260301_20260302.csv")
	assert.Equal(t, []string{".x=1/a", "_flag=1/a", "b.csv", "base_20260301.csv", "delta_20260301_20260302.csv", "ext=.crc/a"}, paths(t, "."))
	assert.Equal(t, []string{"b.csv"}, paths(t, "_SUCCESS", "b.csv"))

	require.NoError(t, os.Symlink(".", "loop"))
	_, err := List([]string{"."}, nil)
	assert.ErrorContains(t, err, "leads to a folder that holds it")
}

func TestRefusalsHoldHoweverThePathIsGiven(t *testing.T) {
	const part = "t/day=1/part"
	for _, c := range []struct {
		want  string
		files []string // the data, and then the markers
	}{
		{"Delta", []string{"t/ab/part", "t/_delta_log/0.json"}},
		{"Hudi", []string{"t/2026/03/01/part", "t/.hoodie/hoodie.properties"}},
		{"Iceberg", []string{"t/data/day=1/part", "t/metadata/v1.metadata.json"}},
		{"Paimon", []string{"t/day=1/bucket-0/part", "t/snapshot/snapshot-1", "t/schema/schema-0"}},
		{"Lance", []string{"t/data/part", "t/_versions/1.manifest"}},
		{"DuckLake", []string{"t/day=1/ducklake-0197e1f2-aaaa-7bbb-8ccc-0123456789ab.parquet"}},
		{"transactional Hive", []string{"t/day=1/delta_0000002_0000002_0000/000000_0"}},
		{"vacuum", []string{part, `t/day=1/_committed_2:{"added":["new"],"removed":["part"]}`}},
		{"not finished", []string{part, "t/_temporary/0/x"}},
		{"not finished", []string{"t/_temporary/0/task/part"}},
		{"not finished", []string{part, "t/.spark-staging-1/x"}},
		{"not finished", []string{part, "t/day=1/.hive-staging_hive_1/x"}},
		{"not finished", []string{part, "t/day=1/_started_1"}},
		{"not finished", []string{part + "._COPYING_"}},
		{"missing or cut short", []string{part, "t/_spark_metadata/0:v1\n" + `{"path":"s3a://b/t/day=1/part","size":9}`}},
	} {
		enter(t, c.files...)
		data := c.files[0]
		require.NoError(t, os.Symlink(filepath.Dir(data), "link"))
		for _, path := range []string{"t", filepath.Dir(data), data, "link"} {
			_, err := List([]string{path}, nil)
			assert.ErrorContains(t, err, c.want, path)
		}
		t.Chdir(filepath.Dir(data))
		_, err := List([]string{"."}, nil)
		assert.ErrorContains(t, err, c.want)
	}
}

func TestAFileInProgressRefusesOnlyItsFolder(t *testing.T) {
	for _, name := range []string{".part-0-1.inprogress.4f", "events.1.tmp", "b.csv.crdownload"} {
		enter(t, "a.csv", name)
		_, err := List([]string{"."}, nil)
		assert.ErrorContains(t, err, "has not finished", name)
		assert.Equal(t, []string{"a.csv"}, paths(t, "a.csv"))
	}
}

func TestPartitionsComeFromWhereAFileLies(t *testing.T) {
	enter(t, "Day=2026-03-01/user=a%2Fb/kind=__HIVE_DEFAULT_PARTITION__/part-r-00007")
	require.NoError(t, os.Symlink("Day=2026-03-01", "latest"))
	files, err := List([]string{"latest"}, nil)
	require.NoError(t, err)
	assert.Equal(t, map[string]string{"day": "2026-03-01", "user": "a/b", "kind": ""}, files[0].Partition)
	assert.Equal(t, "00007", files[0].Task)
}

func TestAStreamHasTheFilesThatItsLogLists(t *testing.T) {
	enter(t, "u=a b/p", "u=a b/failed", "u=c/p", "u=c/q",
		"_spark_metadata/9.compact:v1\n"+`{"path":"hdfs://nn/t/u=a%20b/p"}`+"\n"+`{"path":"hdfs://nn/t/u=dropped/p"}`,
		"_spark_metadata/10:v1\n"+`{"path":"hdfs://nn/t/u=c/q"}`, "_spark_metadata/.11.tmp:v1\n"+`{"path":"hdfs://nn/t/u=c/p"}`)
	assert.Equal(t, []string{"u=a b/p", "u=c/q"}, paths(t, "."))
	assert.Equal(t, []string{"u=c/q"}, paths(t, "u=c"))
}

func TestPartsWithoutSuccessAreDoubted(t *testing.T) {
	for files, doubted := range map[string]bool{
		"d=1/" + sparkPart: true, "d=1/part-r-00000": true, "d=1/part-00000.gz": true,
		"d=1/" + sparkPart + " _SUCCESS": false, "d=1/" + sparkPart + " d=1/_committed_1": false, "d=1/000000_0": false, "d=1/part-0.csv": false,
	} {
		enter(t, strings.Fields(files)...)
		n := &notes.Notes{}
		_, err := List([]string{"d=1"}, n)
		require.NoError(t, err)
		assert.Equal(t, doubted, n.Doubted() != "", files)
	}
}
