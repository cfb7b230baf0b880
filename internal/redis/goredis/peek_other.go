//go:build !unix

package goredis

import "syscall"

const canPeek = false

func readable(syscall.RawConn) bool { return false }
