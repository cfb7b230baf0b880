package holder

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
)

const (
	socketName = "quota.sock"
	// maxAddress is the longest path of a socket on macOS. Linux and Windows take 107.
	maxAddress = 103
)

func dial(ctx context.Context, dir string) (conn net.Conn, err error) {
	err = withAddress(dir, socketName, func(address string) error {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", address)
		return err
	})
	return conn, err
}

// bind leaves it to the caller to remove the socket, as its address may not last.
func bind(dir, name string) (listener *net.UnixListener, err error) {
	err = withAddress(dir, name, func(address string) error {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: address})
		return err
	})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	return listener, nil
}

// withAddress passes use a path to a file in dir that is short enough for a socket.
func withAddress(dir, name string, use func(address string) error) error {
	dir, err := filepath.Abs(dir) // also as Linux takes "@data/quota.sock" for no file
	if err != nil {
		return err
	}
	if address := filepath.Join(dir, name); len(address) <= maxAddress {
		return use(address)
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer folder.Close()
	// This way needs no folder to write in, which a container may lack.
	alias := fmt.Sprintf("/proc/self/fd/%d", folder.Fd())
	if _, err := os.Stat(alias); err != nil {
		return withLink(dir, name, use)
	}
	return use(filepath.Join(alias, name))
}

// withLink is withAddress for a system without /proc.
func withLink(dir, name string, use func(address string) error) error {
	temp, err := os.MkdirTemp("", "quota")
	if err != nil {
		return err
	}
	defer os.RemoveAll(temp)
	link := filepath.Join(temp, "dir")
	if err := os.Symlink(dir, link); err != nil {
		return err
	}
	return use(filepath.Join(link, name))
}
