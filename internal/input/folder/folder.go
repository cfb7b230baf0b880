// Package folder finds the data files under some paths, as Hadoop, Hive and Spark
// lay them out. It refuses files whose sum is not the table: those of a job that
// has not finished, and those of a format that keeps old files.
//
// What it knows of a file comes from where the file lies, and not from how its
// path was given.
package folder

import (
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/text"
)

// A File is one to read.
type File struct {
	Path string
	Info os.FileInfo
	// Partition is the columns that folders such as day=2026-03-01 stand for.
	Partition map[string]string
	// Task is the number of the task that wrote a job's part, and empty for
	// other files.
	Task string
}

// List returns each path that is no folder, and the files in and under each that
// is, by name. Links are followed.
func List(paths []string, n *notes.Notes) ([]File, error) {
	l := lister{notes: n, places: map[string]*place{}}
	for _, path := range paths {
		before := len(l.files) + l.leftOut
		if err := l.add(path, nil); err != nil {
			return nil, err
		}
		if len(l.files)+l.leftOut == before {
			return nil, fmt.Errorf("%s: the folder has no data files", text.Safe(path))
		}
	}
	return l.files, nil
}

type lister struct {
	notes   *notes.Notes
	places  map[string]*place // by absolute path
	files   []File
	leftOut int
}

// add takes a path, and the folders that were walked to reach it.
func (l *lister) add(path string, parents []os.FileInfo) error {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return err
	case markers.MatchString(filepath.Base(path)): // as a shell's * gives them
		l.leftOut++
		return nil
	case isSidecar(path):
		l.leftOut++
		l.notes.Assume(notes.Folders, "a %s file beside the one that it describes is left out", filepath.Ext(path))
		return nil
	case !info.IsDir():
		return l.addFile(File{Path: path, Info: info}, len(parents) > 0)
	case slices.ContainsFunc(parents, func(parent os.FileInfo) bool { return os.SameFile(parent, info) }):
		return fmt.Errorf("%s: the link leads to a folder that holds it", text.Safe(path))
	}
	if _, err := l.placesOf(filepath.Join(path, "_")); err != nil { // It may have nothing but a marker.
		return err
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		child := filepath.Join(path, entry.Name())
		if isHidden(entry) {
			err = refuseInProgress(child, false)
		} else {
			err = l.add(child, append(parents, info))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// isHidden holds for what Hadoop and Spark pass over. A partition's name may
// start and end with anything.
func isHidden(entry os.DirEntry) bool {
	name := entry.Name()
	if strings.Contains(name, "=") && !entry.Type().IsRegular() {
		return false
	}
	return name[0] == '.' || name[0] == '_' && !strings.Contains(name, "=") || strings.HasSuffix(name, ".crc")
}

// isSidecar holds for a file that describes the one beside it, as Athena's
// result.csv.metadata does result.csv.
func isSidecar(path string) bool {
	suffix := filepath.Ext(path)
	if !slices.Contains([]string{".metadata", ".crc", ".md5", ".sha1", ".sha256", ".sha512", ".checksum"}, suffix) {
		return false
	}
	described, err := os.Stat(strings.TrimSuffix(path, suffix))
	return err == nil && described.Mode().IsRegular()
}

func (l *lister) addFile(f File, inFolder bool) error {
	if !f.Info.Mode().IsRegular() { // A pipe lies nowhere.
		l.files = append(l.files, f)
		return nil
	}
	if err := refuseInProgress(f.Path, inFolder); err != nil {
		return err
	}
	places, err := l.placesOf(f.Path)
	if err != nil {
		return err
	}
	actual, given, name := places[0], places[1], filepath.Base(f.Path)
	f.Partition = map[string]string{}
	maps.Copy(f.Partition, actual.partition)
	maps.Copy(f.Partition, given.partition)
	if m := taskNumber.FindStringSubmatch(name); m != nil {
		f.Task = m[1]
	}
	switch {
	case duckLake.MatchString(name):
		return keepsOldFiles(filepath.Dir(f.Path), "a DuckLake table")
	case actual.log != nil && !actual.log.lists(actual, name):
		l.leftOut++
		l.notes.Assume(notes.Folders, "files that %s does not list are left out", text.Safe(actual.log.path))
		return nil
	case actual.log == nil && !actual.succeeded && !given.succeeded && markedPart.MatchString(name):
		l.notes.Doubt("%s is a part of a job's output, and has no _SUCCESS beside it: the job may have failed", text.Safe(f.Path))
	}
	l.files = append(l.files, f)
	return nil
}

// placesOf returns where a file really lies, and where its path says it does.
func (l *lister) placesOf(path string) (places [2]*place, err error) {
	if path, err = filepath.Abs(path); err != nil {
		return places, err
	}
	actual := filepath.Dir(path)
	if target, err := filepath.EvalSymlinks(path); err == nil {
		actual = filepath.Dir(target)
	} else if target, err := filepath.EvalSymlinks(actual); err == nil {
		actual = target
	}
	for i, dir := range []string{actual, filepath.Dir(path)} {
		if places[i] = l.place(dir); places[i].refusal != nil {
			return places, places[i].refusal
		}
	}
	return places, nil
}

// A place is a folder, with what it and those above it say of the files in it.
type place struct {
	partition map[string]string
	// within is the path of partition folders that ends here.
	within    string
	succeeded bool
	log       *streamLog
	refusal   error
	// versioned is the refusal that holds for every folder below, and not only
	// for partitions.
	versioned error
}

func (l *lister) place(dir string) *place {
	if p := l.places[dir]; p != nil {
		return p
	}
	p, name := &place{}, filepath.Base(dir)
	if up := filepath.Dir(dir); up != dir {
		parent := l.place(up)
		p.partition, p.versioned, p.refusal = parent.partition, parent.versioned, parent.versioned
		if strings.Contains(name, "=") {
			*p = *parent
			p.enterPartition(name)
		}
	}
	if p.refusal == nil {
		p.inspect(dir)
	}
	l.places[dir] = p
	return p
}

func (p *place) enterPartition(folder string) {
	unescape := func(s string) string {
		if plain, err := url.PathUnescape(s); err == nil {
			return plain
		}
		return s
	}
	name, value, _ := strings.Cut(folder, "=")
	if value == "__HIVE_DEFAULT_PARTITION__" || value == "__DEFAULT_PARTITION__" { // null to Hive and to Flink
		value = ""
	}
	columns := map[string]string{}
	maps.Copy(columns, p.partition)
	columns[strings.ToLower(unescape(name))] = unescape(value)
	p.partition, p.within = columns, p.within+folder+"/"
}
