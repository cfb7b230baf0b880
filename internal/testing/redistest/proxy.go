package redistest

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/testing/servertest"
)

// A Proxy stands before a server, counts what passes, and breaks it on request.
// Each cut happens once.
type Proxy struct {
	Addr string

	tb    testing.TB
	pumps sync.WaitGroup

	mu          sync.Mutex
	target      string
	links       map[*link]bool
	traffic     Traffic
	requestLeft int // bytes until a cut; negative for none
	replyLeft   int
	dropCommand string
	down        bool
	downOnCut   bool
	rejectNX    bool
}

// Traffic is what has passed a [Proxy].
type Traffic struct {
	Trips                    int // the times that a client spoke after listening
	RequestBytes, ReplyBytes int
	Commands                 []string
}

type link struct {
	client    net.Conn
	server    *net.TCPConn
	silent    bool // nothing passes, and the client is not told
	listening bool // the client has had a reply since it last spoke
	mute      bool // replies are thrown away
}

// StartProxy runs a proxy to a server until the test ends.
// Like a TCP balancer, it accepts and hangs up while the server is down.
func StartProxy(to *Server) *Proxy { return startProxy(to, servertest.Listen(to.tb)) }

// StartTLSProxy runs a proxy that speaks TLS to its clients.
func StartTLSProxy(to *Server, c Certificate) *Proxy {
	return startProxy(to, tls.NewListener(servertest.Listen(to.tb), c.Config))
}

func startProxy(to *Server, listener net.Listener) *Proxy {
	p := &Proxy{Addr: listener.Addr().String(), tb: to.tb, target: to.Addr, links: map[*link]bool{}, requestLeft: -1, replyLeft: -1}
	p.pumps.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			p.connect(client)
		}
	})
	to.tb.Cleanup(func() {
		_ = listener.Close()
		p.SetDown(true)
		p.pumps.Wait()
	})
	return p
}

// Client returns a new client with go-redis's default options.
func (p *Proxy) Client() *redis.Client { return Dial(p.tb, &redis.Options{Addr: p.Addr}) }

func (p *Proxy) locked(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
}

// Measure returns what passes while f runs.
func (p *Proxy) Measure(f func()) (traffic Traffic) {
	p.locked(func() { p.traffic = Traffic{} })
	f()
	p.locked(func() { traffic, p.traffic = p.traffic, Traffic{} })
	return traffic
}

// CutRequestAfter lets n more bytes reach the server, and then breaks that
// connection before the client hears of them.
func (p *Proxy) CutRequestAfter(n int) { p.locked(func() { p.requestLeft = n }) }

// CutReplyAfter lets n more bytes reach a client, and then breaks its connection.
func (p *Proxy) CutReplyAfter(n int) { p.locked(func() { p.replyLeft = n }) }

// LoseReplyTo lets the server run the next pipeline with a command of that name,
// in lower case, and breaks the connection in place of the reply.
func (p *Proxy) LoseReplyTo(name string) { p.locked(func() { p.dropCommand = name }) }

// GoDownOnCut makes the next cut the start of an outage.
func (p *Proxy) GoDownOnCut() { p.locked(func() { p.downOnCut = true }) }

// Heal ends an outage, and forgets the cuts that have not happened.
func (p *Proxy) Heal() {
	p.locked(func() { p.requestLeft, p.replyLeft, p.dropCommand, p.down, p.downOnCut = -1, -1, "", false, false })
}

// RejectNX answers EXPIRE and PEXPIRE with NX as a server before 7.0 does.
func (p *Proxy) RejectNX() { p.locked(func() { p.rejectNX = true }) }

// SwitchTo breaks every connection, and makes new ones to another server.
func (p *Proxy) SwitchTo(other *Server) {
	p.SetDown(true)
	p.locked(func() { p.target = other.Addr })
	p.SetDown(false)
}

// SetDown breaks every connection, now and until it is called with false.
func (p *Proxy) SetDown(down bool) {
	p.locked(func() {
		if p.down = down; down {
			for l := range p.links {
				l.close()
			}
		}
	})
}

// Silence has the open connections pass nothing more, as when a firewall forgets
// them. New ones work.
func (p *Proxy) Silence() {
	p.locked(func() {
		for l := range p.links {
			l.silent = true
		}
	})
}

func (l *link) close() {
	// Close alone sends no FIN while a process that is being started has a copy of the socket.
	if socket, ok := l.client.(*net.TCPConn); ok {
		_ = socket.CloseWrite()
	}
	_ = l.client.Close() // fails only if it is closed
	_ = l.server.Close()
}

func (p *Proxy) connect(client net.Conn) {
	var target string
	p.locked(func() { target = p.target })
	server, err := net.Dial("tcp", target)
	if err != nil {
		_ = client.Close()
		return
	}
	l := &link{client: client, server: server.(*net.TCPConn), listening: true}
	p.locked(func() {
		if p.links[l] = true; p.down {
			l.close()
		}
	})
	p.pumps.Go(func() { p.pumpRequests(l) })
	p.pumps.Go(func() { p.pumpReplies(l) })
}

// pumpRequests ends by closing the server's input alone, so that the server has
// run what it got by the time the client sees the break.
func (p *Proxy) pumpRequests(l *link) {
	defer func() { _ = l.server.CloseWrite() }()
	in := bufio.NewReaderSize(l.client, 1<<20)
	for {
		var pipeline [][]string
		for len(pipeline) == 0 || in.Buffered() > 0 {
			args, err := readCommand(in)
			if err != nil {
				return
			}
			pipeline = append(pipeline, args)
		}
		out, cut := p.passRequest(l, pipeline)
		if _, err := l.server.Write(out); err != nil || cut {
			return
		}
	}
}

func (p *Proxy) passRequest(l *link, pipeline [][]string) (out []byte, cut bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.down || l.silent {
		return nil, p.down
	}
	for _, args := range pipeline {
		name := strings.ToLower(args[0])
		if p.rejectNX && strings.HasSuffix(name, "expire") && len(args) > 3 {
			args = args[:2]
		}
		if name == p.dropCommand {
			p.dropCommand, cut = "", true
		}
		p.traffic.Commands = append(p.traffic.Commands, name)
		out = fmt.Appendf(out, "*%d\r\n", len(args))
		for _, arg := range args {
			out = fmt.Appendf(out, "$%d\r\n%s\r\n", len(arg), arg)
		}
	}
	if l.listening {
		p.traffic.Trips++
	}
	p.traffic.RequestBytes += len(out)
	out, reached := take(&p.requestLeft, out)
	l.listening, l.mute = false, cut || reached
	p.down = l.mute && p.downOnCut
	return out, l.mute
}

func (p *Proxy) pumpReplies(l *link) {
	defer p.locked(func() {
		l.close()
		delete(p.links, l)
	})
	buffer := make([]byte, 64<<10)
	for {
		n, err := l.server.Read(buffer)
		if err != nil {
			return
		}
		out, cut := buffer[:0], false
		p.locked(func() {
			if !l.mute && !l.silent {
				l.listening = true
				p.traffic.ReplyBytes += n
				out, cut = take(&p.replyLeft, buffer[:n])
				p.down = p.down || cut && p.downOnCut
			}
		})
		if _, err := l.client.Write(out); err != nil || cut {
			return
		}
	}
}

// take counts data against a budget, and cuts it where that ends.
func take(left *int, data []byte) (passed []byte, cut bool) {
	switch {
	case *left < 0:
		return data, false
	case *left > len(data):
		*left -= len(data)
		return data, false
	}
	passed, *left = slices.Clip(data[:*left]), -1
	return passed, true
}

func readCommand(in *bufio.Reader) ([]string, error) {
	var count int
	if _, err := fmt.Fscanf(in, "*%d\n", &count); err != nil {
		return nil, err
	}
	args := make([]string, count)
	for i := range args {
		var size int
		if _, err := fmt.Fscanf(in, "$%d\n", &size); err != nil {
			return nil, err
		}
		arg := make([]byte, size+len("\r\n"))
		if _, err := io.ReadFull(in, arg); err != nil {
			return nil, err
		}
		args[i] = string(arg[:size])
	}
	return args, nil
}
