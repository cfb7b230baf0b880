//go:build unix

package holder

import (
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

// listen makes a socket for those who may write to dir. They could replace the database
// anyway. A new socket has the rights of the umask, so it is made where nobody can reach
// it, and then moved over any that a killed holder has left.
func listen(dir string) (net.Listener, error) {
	const private = socketName + ".new"
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	if err := root.RemoveAll(private); err != nil {
		return nil, err
	}
	if err := root.Mkdir(private, 0o700); err != nil {
		return nil, err
	}
	defer root.RemoveAll(private) //nolint:errcheck // the next holder tries again

	socket := filepath.Join(private, socketName)
	listener, err := bind(dir, socket)
	if err != nil {
		return nil, err
	}
	if err = admitWriters(root, socket); err == nil {
		err = root.Rename(socket, socketName)
	}
	if err != nil {
		listener.Close()
		return nil, err
	}
	return listener, nil
}

// admitWriters gives socket the owner, group and write permissions of its root folder, as
// far as this process may. It takes write permission to connect.
func admitWriters(root *os.Root, socket string) error {
	folder, err := root.Stat(".")
	if err != nil {
		return err
	}
	owner := folder.Sys().(*syscall.Stat_t)
	_ = root.Lchown(socket, int(owner.Uid), -1) // only root may
	hasGroup := root.Lchown(socket, -1, int(owner.Gid)) == nil

	mode := fs.FileMode(0o600)
	// In a sticky folder, such as /tmp, others cannot replace the database.
	if hasGroup && folder.Mode()&fs.ModeSticky == 0 {
		mode |= folder.Mode() & 0o022
	}
	return root.Chmod(socket, mode)
}
