// Package releasetest gets earlier releases out of the git history.
package releasetest

import (
	"archive/zip"
	"bytes"
	"errors"
	"os"
	"os/exec"
)

const (
	firstCommit  = "00b1ff2e5a73fd48ecab6948d5b830db99ecfe16"
	secondCommit = "6d5a320e6856924638dfd96e7c87b492de86460a"
)

// ErrNoHistory means that the checkout cannot give an earlier release.
var ErrNoHistory = errors.New("this test needs git, and a clone that has the earlier releases: in a shallow one, run git fetch --unshallow")

// UnpackFirst writes the first release's source into dir.
func UnpackFirst(checkout, dir string) error { return unpack(checkout, firstCommit, dir) }

// UnpackSecond writes the second release's source into dir.
func UnpackSecond(checkout, dir string) error { return unpack(checkout, secondCommit, dir) }

func unpack(checkout, commit, dir string) error {
	archive, err := exec.Command("git", "-C", checkout, "archive", "--format=zip", commit).Output()
	if err != nil {
		return errors.Join(ErrNoHistory, err)
	}
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	if err != nil {
		return err
	}
	return os.CopyFS(dir, files)
}
