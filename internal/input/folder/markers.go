package folder

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/quota/quota/internal/text"
)

var (
	taskNumber = regexp.MustCompile(`^(?:part-(?:[mr]-)?|data_|0)(\d+)`)
	// markedPart matches the parts of the jobs that end by writing _SUCCESS: those
	// of Spark's data frames, of its RDDs and of MapReduce.
	markedPart = regexp.MustCompile(`^part-([mr]-\d{5}|\d{5}(-[0-9a-f-]{36}|(\.(gz|zst|bz2|deflate))?$))`)
	duckLake   = regexp.MustCompile(`^ducklake-[0-9a-f-]{36}.*\.parquet$`)
	markers    = regexp.MustCompile(`^_(SUCCESS|(common_|spark_)?metadata|(started|committed)_\w+)$`)
	// staging matches the folders in which Hadoop, Hive, Spark and S3A keep output
	// until the job commits it.
	staging = regexp.MustCompile(`^(_temporary$|\.hive-staging|_tmp\.|\.spark-staging-|__magic)`)
	// inProgress matches the files that HDFS, Flink and browsers are still writing.
	inProgress = regexp.MustCompile(`\._COPYING_$|\.inprogress(\.|$)|\.crdownload$`)
)

// versionedFormats keep old files beside the current ones. Each is known by what
// its top folder holds.
var versionedFormats = []struct {
	name  string
	holds []string
}{
	{"a Delta table", []string{"_delta_log"}},
	{"a Hudi table", []string{".hoodie"}},
	{"an Iceberg table", []string{"metadata/*.metadata.json*"}},
	{"a Paimon table", []string{"snapshot/snapshot-*", "schema/schema-*"}},
	{"a Lance table", []string{"_versions/*.manifest"}},
	{"a transactional Hive table", []string{"delta_" + writeID + "_" + writeID + "*"}},
	{"a transactional Hive table", []string{"base_" + writeID + "*/bucket_*"}},
}

const writeID = "[0-9][0-9][0-9][0-9][0-9][0-9][0-9]"

// inspect adds what a folder holds to what its parents said.
func (p *place) inspect(dir string) {
	names := namesIn(dir)
	for _, format := range versionedFormats {
		if !slices.ContainsFunc(format.holds, func(pattern string) bool { return !holds(dir, names, pattern) }) {
			p.versioned = keepsOldFiles(dir, format.name)
			p.refusal = p.versioned
			return
		}
	}
	if staging.MatchString(filepath.Base(dir)) {
		p.versioned = unfinished(filepath.Dir(dir), filepath.Base(dir))
		p.refusal = p.versioned
	}
	for _, name := range names {
		if p.refusal != nil {
			return
		}
		switch id, started := strings.CutPrefix(name, "_started_"); { // by Databricks
		case staging.MatchString(name), started && !slices.Contains(names, "_committed_"+id):
			p.refusal = unfinished(dir, name)
		case name == "_SUCCESS":
			p.succeeded = true
		case strings.HasPrefix(name, "_committed_"):
			p.succeeded, p.refusal = true, refuseReplaced(dir, name, names)
		case name == "_spark_metadata":
			p.within = ""
			p.log, p.refusal = readStreamLog(filepath.Join(dir, name))
		}
	}
}

// namesIn returns none for a folder that may be entered but not listed, as one
// above the source can be.
func namesIn(dir string) []string {
	entries, _ := os.ReadDir(dir)
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names
}

// holds reports whether a pattern matches a path under dir, which has names.
func holds(dir string, names []string, pattern string) bool {
	first, rest, deeper := strings.Cut(pattern, "/")
	return slices.ContainsFunc(names, func(name string) bool {
		if matched, _ := filepath.Match(first, name); !matched || !deeper {
			return matched
		}
		child := filepath.Join(dir, name)
		return holds(child, namesIn(child), rest)
	})
}

func keepsOldFiles(path, format string) error {
	return fmt.Errorf("%s is %s, whose files hold old versions of its rows: export it first", text.Safe(path), format)
}

func unfinished(dir, marker string) error {
	return fmt.Errorf("%s has %s in it, so the job that writes it has not finished", text.Safe(dir), text.Safe(marker))
}

// refuseInProgress takes .tmp and the like for a sign only inFolder, since a file
// that the user names can be called anything.
func refuseInProgress(path string, inFolder bool) error {
	if name := filepath.Base(path); inProgress.MatchString(name) && !strings.HasSuffix(name, ".crc") ||
		inFolder && slices.Contains([]string{".tmp", ".part", ".partial"}, filepath.Ext(name)) {
		return fmt.Errorf("%s is a file that its writer has not finished", text.Safe(path))
	}
	return nil
}

// refuseReplaced reads a commit of Databricks, which leaves the files that it
// replaces until they are vacuumed.
func refuseReplaced(dir, commit string, names []string) error {
	var files struct{ Removed []string }
	if content, err := os.ReadFile(filepath.Join(dir, commit)); err == nil {
		_ = json.Unmarshal(content, &files) // What is no commit has replaced nothing.
	}
	for _, name := range files.Removed {
		if _, found := slices.BinarySearch(names, name); found {
			return fmt.Errorf("%s still holds %s, which %s replaced: vacuum it first", text.Safe(dir), text.Safe(name), text.Safe(commit))
		}
	}
	return nil
}
