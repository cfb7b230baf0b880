package goredis

import (
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// A connection whose socket is hidden is checked only after a quietSpell, as
	// that always takes blindWait.
	quietSpell = 250 * time.Millisecond
	blindWait  = time.Millisecond
	// recordWait runs out only if all that has come is a message of TLS itself.
	recordWait = 100 * time.Millisecond
)

// ErrStale says that no byte of a request was written. As an EOF, it has go-redis
// retry the user's own commands.
var ErrStale = fmt.Errorf("the server had closed the idle connection: %w", io.EOF)

// A checkedConn writes no request to a server that has hung up, which would leave
// its outcome unknown. go-redis sees to that for a bare socket, and not for TLS.
type checkedConn struct {
	net.Conn
	socket syscall.RawConn // nil if it is hidden

	reading  sync.Mutex
	early    []byte // what a check has read
	lastRead time.Time
	// answered is set by a read, so that the next write starts a request.
	answered atomic.Bool

	timing   sync.Mutex
	deadline time.Time // for reads
}

func checked(conn net.Conn) net.Conn {
	if _, bare := conn.(syscall.Conn); bare && canPeek {
		return conn
	}
	c := &checkedConn{Conn: conn}
	if layer, ok := conn.(interface{ NetConn() net.Conn }); ok && canPeek {
		if socket, ok := layer.NetConn().(syscall.Conn); ok {
			c.socket, _ = socket.SyscallConn() // nil after an error
		}
	}
	return c
}

// NetConn returns the connection that was dialed.
func (c *checkedConn) NetConn() net.Conn { return c.Conn }

func (c *checkedConn) Read(p []byte) (n int, err error) {
	c.reading.Lock()
	defer c.reading.Unlock()
	if len(c.early) > 0 {
		n = copy(p, c.early)
		c.early = c.early[n:]
	} else {
		n, err = c.Conn.Read(p)
	}
	c.lastRead = time.Now()
	c.answered.Store(true)
	return n, err
}

func (c *checkedConn) Write(p []byte) (int, error) {
	if c.answered.Swap(false) && c.hungUp() {
		return 0, ErrStale
	}
	return c.Conn.Write(p)
}

// hungUp reads, because under TLS the end of the stream and a push message look
// alike on the socket.
func (c *checkedConn) hungUp() bool {
	if !c.reading.TryLock() {
		return false // a subscriber's reader will find out
	}
	defer c.reading.Unlock()
	wait, due := blindWait, time.Since(c.lastRead) > quietSpell
	if c.socket != nil {
		wait, due = recordWait, readable(c.socket)
	}
	if !due || len(c.early) > 0 {
		return false
	}
	c.timing.Lock()
	defer c.timing.Unlock()
	if c.Conn.SetReadDeadline(time.Now().Add(wait)) != nil {
		return false // as over an SSH tunnel, where the read would not end
	}
	buffer := make([]byte, 1)
	n, err := c.Conn.Read(buffer)
	c.early = buffer[:n]
	return c.Conn.SetReadDeadline(c.deadline) != nil || err != nil && !IsTimeout(err)
}

func (c *checkedConn) SetReadDeadline(t time.Time) error {
	c.timing.Lock()
	defer c.timing.Unlock()
	c.deadline = t
	return c.Conn.SetReadDeadline(t)
}

func (c *checkedConn) SetDeadline(t time.Time) error {
	c.timing.Lock()
	defer c.timing.Unlock()
	c.deadline = t
	return c.Conn.SetDeadline(t)
}
