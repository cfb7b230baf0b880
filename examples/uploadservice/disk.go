package main

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const idBytes = 16

// A disk is a folder of users' files. No text of a user's is part of a path.
type disk string

type file struct {
	ID    string `json:"id"`
	Bytes int64  `json:"bytes"`
}

func (d disk) home(user string) string {
	return filepath.Join(string(d), "files", fmt.Sprintf("%x", sha256.Sum256([]byte(user))))
}

func (d disk) path(user, id string) (string, error) {
	if raw, err := hex.DecodeString(id); err != nil || len(raw) != idBytes {
		return "", fs.ErrNotExist
	}
	return filepath.Join(d.home(user), id), nil
}

// scratch makes a folder that no user sees, for the caller to remove.
func (d disk) scratch() (string, error) {
	dir := filepath.Join(string(d), "scratch", rand.Text())
	return dir, os.MkdirAll(dir, 0o700)
}

func (d disk) open(user, id string) (*os.File, error) {
	path, err := d.path(user, id)
	if err != nil {
		return nil, err
	}
	return os.Open(path)
}

func (d disk) list(user string) ([]file, error) {
	entries, err := os.ReadDir(d.home(user))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	files := []file{}
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil { // else it was just deleted
			files = append(files, file{entry.Name(), info.Size()})
		}
	}
	return files, nil
}

// remove deletes a file unless count fails. It moves the file aside first, so
// that of two deletes only one counts.
func (d disk) remove(user, id string, count func(bytes int64) error) error {
	path, err := d.path(user, id)
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	scratch, err := d.scratch()
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	aside := filepath.Join(scratch, id)
	if err := os.Rename(path, aside); err != nil {
		return err
	}
	if err := count(info.Size()); err != nil {
		return errors.Join(err, os.Rename(aside, path))
	}
	return nil
}

// A batch is the files of one request, out of sight until they are published.
type batch struct {
	home, scratch string
	prefix        string // of the ids of all files under the request's key
	files         []file
	earlier       []file // what an earlier request stored under that key
}

// newBatch gives the same files under the same key the same ids.
func (d disk) newBatch(user, key string) (b *batch, err error) {
	sum := sha256.Sum256([]byte(cmp.Or(key, rand.Text())))
	b = &batch{home: d.home(user), prefix: hex.EncodeToString(sum[:idBytes/2])}
	if key != "" {
		if b.earlier, err = d.list(user); err != nil {
			return nil, err
		}
		b.earlier = slices.DeleteFunc(b.earlier, func(f file) bool { return !strings.HasPrefix(f.ID, b.prefix) })
	}
	b.scratch, err = d.scratch()
	return b, err
}

// fresh returns the files that no earlier request has stored.
func (b *batch) fresh() []file {
	return slices.DeleteFunc(slices.Clone(b.files), func(f file) bool { return slices.Contains(b.earlier, f) })
}

func (b *batch) add(content io.Reader) error {
	f, err := os.CreateTemp(b.scratch, "")
	if err != nil {
		return err
	}
	hash := sha256.New()
	fmt.Fprintf(hash, "%d ", len(b.files))
	size, err := io.Copy(io.MultiWriter(f, hash), content)
	if _, onDisk := errors.AsType[*fs.PathError](err); err != nil && !onDisk {
		err = fmt.Errorf("%w: %w", errBadUpload, err)
	}
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	id := b.prefix + hex.EncodeToString(hash.Sum(nil)[:idBytes/2])
	b.files = append(b.files, file{id, size})
	return os.Rename(f.Name(), filepath.Join(b.scratch, id))
}

// publish stores all the files or none, and returns those that are new.
func (b *batch) publish() (added []file, err error) {
	if err := os.MkdirAll(b.home, 0o700); err != nil {
		return nil, err
	}
	for _, f := range b.fresh() {
		switch err := os.Link(filepath.Join(b.scratch, f.ID), filepath.Join(b.home, f.ID)); {
		case err == nil:
			added = append(added, f)
		case !errors.Is(err, fs.ErrExist):
			for _, f := range added {
				err = errors.Join(err, os.Remove(filepath.Join(b.home, f.ID)))
			}
			return nil, err
		}
	}
	return added, nil
}

func (b *batch) close() { _ = os.RemoveAll(b.scratch) } // at worst it wastes space
