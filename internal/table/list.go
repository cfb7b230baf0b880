package table

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// List returns path if it is no folder, and otherwise the files in and under
// it, by name. It leaves out what Hadoop and Spark do: names that start with a
// dot or an underscore, such as _SUCCESS and _temporary, and checksum files.
// Links are followed.
func List(path string) ([]string, error) { return list(path, nil) }

func list(path string, parents []os.FileInfo) ([]string, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case !info.IsDir():
		return []string{path}, nil
	case slices.ContainsFunc(parents, func(parent os.FileInfo) bool { return os.SameFile(parent, info) }):
		return nil, fmt.Errorf("%s: the link leads to a folder that holds it", place(path, 0))
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return nil, err
	}
	var files []string
	for _, entry := range entries {
		name := entry.Name()
		if name[0] == '.' || name[0] == '_' && !strings.Contains(name, "=") || strings.HasSuffix(name, ".crc") {
			continue
		}
		found, err := list(filepath.Join(path, name), append(parents, info))
		if err != nil {
			return nil, err
		}
		files = append(files, found...)
	}
	return files, nil
}
