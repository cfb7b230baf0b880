//go:build unix

package holder

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheSocketAdmitsThoseWhoMayWriteToTheFolder(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	for folderMode, want := range map[fs.FileMode]fs.FileMode{0o700: 0o600, 0o755: 0o600, 0o775: 0o620, 0o777: 0o622, 0o777 | fs.ModeSticky: 0o600} {
		dir := t.TempDir()
		if os.Geteuid() == 0 {
			require.NoError(t, os.Chown(dir, 1234, 5678))
		}
		require.NoError(t, os.Chmod(dir, folderMode))
		require.NoError(t, os.MkdirAll(filepath.Join(dir, socketName+".new", "left"), 0o700))
		listener, err := listen(dir)
		require.NoError(t, err)
		require.NoError(t, listener.Close())

		folder, err := os.Stat(dir)
		require.NoError(t, err)
		socket, err := os.Stat(filepath.Join(dir, socketName))
		require.NoError(t, err)
		assert.Equal(t, want, socket.Mode().Perm(), "in a folder of %v", folderMode)
		assert.Equal(t, folder.Sys().(*syscall.Stat_t).Uid, socket.Sys().(*syscall.Stat_t).Uid)
		assert.Equal(t, folder.Sys().(*syscall.Stat_t).Gid, socket.Sys().(*syscall.Stat_t).Gid)
		assert.NoDirExists(t, filepath.Join(dir, socketName+".new"))
	}
}
