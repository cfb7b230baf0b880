package main

import (
	"bufio"
	"context"
	"errors"
	"net"
	"strconv"
	"sync"
)

// The raw socket is the limit for these commands: pipelines, with
// nothing between the bytes and the connection, and no care for faults.
const (
	rawConnections = 2
	rawBatch       = 170
)

type rawWrite struct {
	key  string
	done chan error
}

func openRawSocket(s stage) trial {
	s.fillRedis(1)
	queue := make(chan rawWrite, 4096)
	var workers sync.WaitGroup
	for range rawConnections {
		conn, err := net.Dial("tcp", s.addr())
		check(s, err)
		workers.Go(func() { serveRaw(conn, queue) })
	}
	s.Cleanup(func() {
		close(queue)
		workers.Wait()
	})
	replies := sync.Pool{New: func() any { return make(chan error, 1) }}
	return trial{func(_ context.Context, c *caller) error {
		done := replies.Get().(chan error)
		defer replies.Put(done)
		queue <- rawWrite{keyOf(c.user()), done}
		return c.wrote(<-done)
	}, s.storedUploads}
}

func serveRaw(conn net.Conn, queue <-chan rawWrite) {
	defer conn.Close()
	var (
		in    = bufio.NewReaderSize(conn, 64<<10)
		out   []byte
		batch []rawWrite
	)
	for first := range queue {
		batch = gather(append(batch[:0], first), queue)
		out = out[:0]
		for _, w := range batch {
			out = appendRaw(out, "*4\r\n$7\r\nhincrby\r\n$", w.key, "\r\n$15\r\n"+filesField+"\r\n$1\r\n1\r\n")
			out = appendRaw(out, "*4\r\n$7\r\nhincrby\r\n$", w.key, "\r\n$17\r\n"+bytesField+"\r\n$6\r\n250000\r\n")
			out = appendRaw(out, "*4\r\n$6\r\nexpire\r\n$", w.key, "\r\n$7\r\n2592000\r\n$2\r\nnx\r\n")
		}
		_, err := conn.Write(out)
		for _, w := range batch {
			for i := 0; i < 3 && err == nil; i++ {
				var line []byte
				if line, err = in.ReadSlice('\n'); err == nil && line[0] != ':' {
					err = errors.New(string(line))
				}
			}
			w.done <- err
		}
	}
}

func gather(batch []rawWrite, queue <-chan rawWrite) []rawWrite {
	for len(batch) < rawBatch {
		select {
		case w := <-queue:
			batch = append(batch, w)
		default:
			return batch
		}
	}
	return batch
}

func appendRaw(out []byte, head, key, tail string) []byte {
	out = strconv.AppendInt(append(out, head...), int64(len(key)), 10)
	return append(append(append(out, "\r\n"...), key...), tail...)
}
