//go:build !unix

package redispipe

import "syscall"

const canPeek = false

func readable(syscall.RawConn) bool { return false }
