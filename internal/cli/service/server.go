package service

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"
)

// grace is how long the calls in hand may take to finish. A call of the API can wait 10
// seconds for its body and 10 for the store, and Kubernetes kills a process after 30.
const grace = 25 * time.Second

// ServerOptions configure a [Server].
type ServerOptions struct {
	// Certificate, unless nil, turns TLS on.
	Certificate *tls.Certificate
	Logger      *slog.Logger
	// Failed is called if the server stops before Close.
	Failed func(error)
}

// A Server is an HTTP server that drops slow clients.
type Server struct {
	// URL ends with a slash.
	URL string

	server  http.Server
	serving sync.WaitGroup
	// unused has the connections on which no request has come yet.
	unused sync.Map
}

// Listen serves handler at address until Close.
func Listen(address string, handler http.Handler, opts ServerOptions) (*Server, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	s := &Server{URL: "http://" + listener.Addr().String() + "/"}
	s.server = http.Server{
		Handler:        handler,
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   time.Minute,
		IdleTimeout:    2 * time.Minute, // longer than the usual client's, which then never sends into a closing connection
		MaxHeaderBytes: 64 << 10,
		ConnState:      s.track,
		ErrorLog:       slog.NewLogLogger(opts.Logger.Handler(), slog.LevelWarn),
	}
	s.server.RegisterOnShutdown(s.closeUnused)
	serve := s.server.Serve
	if opts.Certificate != nil {
		s.URL = "https://" + listener.Addr().String() + "/"
		s.server.TLSConfig = &tls.Config{Certificates: []tls.Certificate{*opts.Certificate}}
		serve = func(listener net.Listener) error { return s.server.ServeTLS(listener, "", "") }
	}
	s.serving.Go(func() {
		if err := serve(listener); !errors.Is(err, http.ErrServerClosed) {
			opts.Failed(err)
		}
	})
	return s, nil
}

func (s *Server) track(conn net.Conn, state http.ConnState) {
	if state == http.StateNew {
		s.unused.Store(conn, nil)
	} else {
		s.unused.Delete(conn)
	}
}

// closeUnused spares Shutdown 5 seconds of waiting for a browser's spare connection.
// A request that came on one now would not be served anyway.
func (s *Server) closeUnused() {
	for conn := range s.unused.Range {
		_ = conn.(net.Conn).Close()
	}
}

// Close takes no more calls, and finishes those in hand.
func (s *Server) Close() error {
	defer s.serving.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), grace)
	defer cancel()
	err := s.server.Shutdown(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		return errors.Join(fmt.Errorf("cut off the calls that were still in hand after %s", grace), s.server.Close())
	}
	return err
}
