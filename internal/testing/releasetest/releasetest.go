// Package releasetest gets the first release out of the git history.
package releasetest

import (
	"archive/zip"
	"bytes"
	"errors"
	"os"
	"os/exec"
)

const firstCommit = "00b1ff2e5a73fd48ecab6948d5b830db99ecfe16"

// ErrNoHistory means that the checkout cannot give the first release.
var ErrNoHistory = errors.New("this test needs git, and a clone that has the first release: in a shallow one, run git fetch --unshallow")

// UnpackFirst writes the first release's source into dir.
func UnpackFirst(checkout, dir string) error {
	archive, err := exec.Command("git", "-C", checkout, "archive", "--format=zip", firstCommit).Output()
	if err != nil {
		return errors.Join(ErrNoHistory, err)
	}
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	if err != nil {
		return err
	}
	return os.CopyFS(dir, files)
}
