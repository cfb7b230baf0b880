//go:build unix

package goredis

import (
	"errors"
	"syscall"
)

const canPeek = true

// readable reports whether a read would return at once. It takes nothing out.
func readable(socket syscall.RawConn) bool {
	var err error
	closed := socket.Control(func(fd uintptr) {
		_, _, err = syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK)
	})
	return closed != nil || !errors.Is(err, syscall.EAGAIN)
}
