package folder

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/quota/quota/internal/text"
)

var batchName = regexp.MustCompile(`^\d+(\.compact)?$`)

// A streamLog lists the files that a Spark stream has committed. Others beside
// them are from a batch that failed, and was written again.
type streamLog struct {
	path  string
	files map[string]bool // by their partition folders and name
}

func (l *streamLog) lists(p *place, name string) bool { return l.files[p.within+name] }

func readStreamLog(dir string) (*streamLog, error) {
	log := &streamLog{path: dir, files: map[string]bool{}}
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if err == nil && batchName.MatchString(entry.Name()) {
			err = log.readBatch(filepath.Join(dir, entry.Name()))
		}
	}
	if err == nil && len(log.files) == 0 {
		err = errors.New("it lists no file")
	}
	if err != nil {
		return nil, fmt.Errorf("%s, the log of a Spark stream: %w", text.Safe(dir), err)
	}
	return log, nil
}

func (l *streamLog) readBatch(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	lines := bufio.NewScanner(file)
	if !lines.Scan() || lines.Text() != "v1" {
		return cmp.Or(lines.Err(), fmt.Errorf("batch %s is not in version 1 of its format", filepath.Base(path)))
	}
	for lines.Scan() {
		var entry struct {
			Path string
			Size int64
		}
		if err := json.Unmarshal(lines.Bytes(), &entry); err != nil {
			return fmt.Errorf("batch %s: %w", filepath.Base(path), err)
		}
		if err := l.add(entry.Path, entry.Size); err != nil {
			return err
		}
	}
	return lines.Err()
}

// add takes the URI at which a file was written. The folder may have moved since.
func (l *streamLog) add(uri string, size int64) error {
	uri, err := url.PathUnescape(uri)
	if err != nil {
		return err
	}
	parts := strings.Split(uri, "/")
	first := len(parts) - 1
	for first > 0 && strings.Contains(parts[first-1], "=") {
		first--
	}
	root := filepath.Dir(l.path)
	if first < len(parts)-1 && parts[first] == filepath.Base(root) { // The stream writes into a partition.
		first++
	}
	name := strings.Join(parts[first:], "/")
	l.files[name] = true

	// A partition that is gone whole was dropped, or was not copied.
	path := filepath.Join(root, filepath.FromSlash(name))
	if _, err := os.Stat(filepath.Dir(path)); err == nil {
		if info, err := os.Stat(path); err != nil || info.Size() < size {
			return fmt.Errorf("it lists %s, which is missing or cut short", text.Safe(name))
		}
	}
	return nil
}
