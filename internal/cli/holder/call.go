package holder

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"time"

	"github.com/quota/quota"
)

// ErrNoAnswer is returned, with [quota.ErrUnavailable], if nobody listens in the folder.
var ErrNoAnswer = errors.New("no process answers")

// frozenAfter is many heartbeats, as a busy machine may delay a few.
const frozenAfter = 15 * time.Second

// call sends a request, and returns its last reply.
func (s *Store) call(ctx context.Context, req request) (reply, error) {
	return s.stream(ctx, req, func(reply) error { return nil })
}

// stream is call that passes visit the replies before the last.
func (s *Store) stream(ctx context.Context, req request, visit func(reply) error) (reply, error) {
	conn, err := s.connect(ctx)
	if err != nil {
		return reply{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	req.View = s.view
	s.allowTime(conn)
	if err := gob.NewEncoder(conn).Encode(&req); err != nil {
		return reply{}, s.lost(ctx, quota.ErrUnavailable, err) // part of a request does not run
	}
	ifLost := quota.ErrUnavailable
	if req.Method == methodCorrect || req.Method == methodPutProgress {
		ifLost = quota.ErrOutcomeUnknown
	}
	for decoder := gob.NewDecoder(conn); ; {
		var r reply
		s.allowTime(conn)
		if err := decoder.Decode(&r); err != nil {
			return reply{}, s.lost(ctx, ifLost, err)
		}
		if r.Last {
			return r, r.Failure.unpack()
		}
		if err := visit(r); err != nil {
			return reply{}, err
		}
	}
}

func (s *Store) connect(ctx context.Context) (net.Conn, error) {
	conn, err := dial(ctx, s.dir)
	switch {
	case err == nil:
		return conn, nil
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("a running process holds %s, and answers only users who may write to that folder: %w", s.dir, fs.ErrPermission)
	}
	// The cause is not wrapped, lest a missing socket be taken for a missing database.
	return nil, fmt.Errorf("%w: %w in %s, so the one that held it may have stopped (%s)", quota.ErrUnavailable, ErrNoAnswer, s.dir, err.Error())
}

func (s *Store) allowTime(conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(s.frozenAfter)) // if it is closed, the next use fails
}

// lost explains a connection that has broken. kind says whether the call may have run.
func (s *Store) lost(ctx context.Context, kind, cause error) error {
	switch {
	case ctx.Err() != nil && errors.Is(kind, quota.ErrOutcomeUnknown):
		return fmt.Errorf("%w: %w", kind, ctx.Err())
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(cause, os.ErrDeadlineExceeded):
		return fmt.Errorf("%w: the process that holds %s has been silent for %v, and may be frozen", kind, s.dir, s.frozenAfter)
	}
	// The cause is not wrapped, lest it be taken for the end of an input or a closed stdout.
	return fmt.Errorf("%w: the process that held %s stopped before it had answered (%s)", kind, s.dir, cause.Error())
}
