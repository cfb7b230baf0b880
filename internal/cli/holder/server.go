package holder

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/leveldbstore"
)

const (
	heartbeatEvery = time.Second
	// farewell is how long a holder that is stopping waits for a caller to take a reply.
	farewell = 2 * time.Second
)

// A Holding is a folder that this process has open for writing.
type Holding struct {
	Dir    string
	Folder *leveldbstore.Store
	// Store is what the process counts in: Folder, or a Switch between it and another.
	Store quota.Store
	// Other becomes [Description.Other].
	Other string
}

// A Server answers other processes for a [Holding].
type Server struct {
	holding  Holding
	logger   *slog.Logger
	listener net.Listener

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Serve answers until Close.
func Serve(h Holding, logger *slog.Logger) (*Server, error) {
	listener, err := listen(h.Dir)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{holding: h, logger: logger, listener: listener, stop: stop}
	s.running.Go(func() { s.accept(ctx) })
	return s, nil
}

// Close interrupts the calls under way, and waits for them. It must come before the
// folder is closed, or it could remove the socket of the next holder.
func (s *Server) Close() error {
	s.stop()
	err := s.listener.Close()
	_ = os.Remove(filepath.Join(s.holding.Dir, socketName)) // one that stays does no harm
	s.running.Wait()
	return err
}

func (s *Server) accept(ctx context.Context) {
	for ctx.Err() == nil {
		conn, err := s.listener.Accept()
		if err == nil {
			s.running.Go(func() { s.serve(ctx, conn) })
		} else if pace.Sleep(ctx, time.Second) { // as when the process is out of files
			s.logger.Warn("quota: another command could not connect", "folder", s.holding.Dir, "error", err)
		}
	}
}

// serve answers one call.
func (s *Server) serve(serving context.Context, conn net.Conn) {
	defer conn.Close()
	limitWait := func() { _ = conn.SetDeadline(time.Now().Add(farewell)) } // fails only once it is closed
	defer context.AfterFunc(serving, limitWait)()

	out := &replier{encoder: gob.NewEncoder(conn)}
	var req request
	if err := gob.NewDecoder(conn).Decode(&req); err != nil {
		err = fmt.Errorf("the process that holds %s cannot read the request, and may be an older release: %w", s.holding.Dir, err)
		_ = out.send(reply{Last: true, Failure: packError(err)}) // the caller may be gone
		return
	}

	ctx, cancel := context.WithCancel(serving)
	defer cancel()
	s.running.Go(func() {
		defer cancel() // the caller is gone, if the call has not ended
		out.beat(ctx)
	})
	last, err := s.answer(ctx, req, out)
	last.Last = true
	last.Failure = s.explain(err)
	_ = out.send(last) // the caller notices if this is lost
}

// A replier sends the replies of one call.
type replier struct {
	mu      sync.Mutex
	encoder *gob.Encoder
}

func (r *replier) send(message reply) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.encoder.Encode(&message)
}

// beat lets the caller tell a slow store from a frozen holder.
func (r *replier) beat(ctx context.Context) {
	for pace.Sleep(ctx, heartbeatEvery) {
		if r.send(reply{}) != nil {
			return
		}
	}
}

// explain keeps the holder's own interrupt from reading as the caller's.
func (s *Server) explain(err error) failure {
	if !errors.Is(err, context.Canceled) && !errors.Is(err, quota.ErrClosed) {
		return packError(err)
	}
	kind := quota.ErrUnavailable
	if errors.Is(err, quota.ErrOutcomeUnknown) {
		kind = quota.ErrOutcomeUnknown
	}
	return packError(fmt.Errorf("%w: the process that holds %s is stopping", kind, s.holding.Dir))
}

func (s *Server) answer(ctx context.Context, req request, out *replier) (r reply, err error) {
	defer func() { // Stores trust their arguments, and a caller's bug must not stop the counting.
		if cause := recover(); cause != nil {
			s.logger.Error("quota: a call from another command panicked", "method", req.Method, "cause", cause, "stack", string(debug.Stack()))
			err = fmt.Errorf("%w: the process that holds %s failed: %v", quota.ErrOutcomeUnknown, s.holding.Dir, cause)
		}
	}()
	store := s.holding.Store
	if req.View == FolderAlone {
		store = s.holding.Folder
	}
	switch req.Method {
	case methodDescribe:
		r.Description = Description{TTL: store.TTL(), Other: s.holding.Other, FolderLeads: s.folderLeads()}
	case methodRecords:
		r.Records, err = s.holding.Folder.Records(ctx)
	case methodRange:
		r.Days, err = store.Range(ctx, req.User, req.From.value, req.To.value)
	case methodStanding:
		var found quota.Standing
		found, err = store.Standing(ctx, quota.Window{User: req.User, From: req.From.value, To: req.To.value, Now: req.Now})
		r.Days = found.Days
		r.Holds = driver.Map(found.Holds, packHold)
	case methodScan:
		err = store.Scan(ctx, req.From.value, req.To.value, func(page []quota.Counter) error {
			return out.send(reply{Counters: driver.Map(page, packCounter)})
		})
	case methodLookup:
		var found []quota.Counter
		found, err = store.Lookup(ctx, driver.Map(req.Keys, key.unpack))
		r.Counters = driver.Map(found, packCounter)
	case methodCorrect:
		r.Outcomes, err = s.correct(ctx, store, req)
	case methodFlush:
		if both, ok := quota.As[*quota.Switch](s.holding.Store); ok {
			err = both.Flush(ctx)
		}
	case methodProgress, methodPutProgress, methodCorrectedWithin:
		return answerProgress(ctx, store, req)
	default:
		err = fmt.Errorf("%w: the process that holds %s is of an older release, without %s", errors.ErrUnsupported, s.holding.Dir, req.Method)
	}
	return r, err
}

// correct refuses old values that came from the other store. After a forced change of
// the lead, that may have had 20 where this one has the true 12. A correction from 20
// to 12 would then leave 4.
func (s *Server) correct(ctx context.Context, store quota.Store, req request) ([]failure, error) {
	if req.View == Leader && req.FolderLed != s.folderLeads() {
		return nil, fmt.Errorf("%w: another store has taken the lead since the counters were read", quota.ErrUnavailable)
	}
	return driver.Map(store.Correct(ctx, driver.Map(req.Corrections, correction.unpack)), s.explain), nil
}

func (s *Server) folderLeads() bool {
	both, ok := quota.As[*quota.Switch](s.holding.Store)
	if !ok {
		return true
	}
	leader, _ := quota.As[*leveldbstore.Store](both.Stores()[0])
	return leader == s.holding.Folder
}

func answerProgress(ctx context.Context, store quota.Store, req request) (r reply, err error) {
	keeper, ok := quota.As[quota.ProgressStore](store)
	if !ok {
		return r, errors.ErrUnsupported
	}
	switch req.Method {
	case methodProgress:
		r.Progress, err = keeper.Progress(ctx)
	case methodPutProgress:
		err = keeper.PutProgress(ctx, req.Progress)
	case methodCorrectedWithin:
		r.Corrected, err = keeper.CorrectedWithin(ctx, driver.Map(req.Keys, key.unpack), req.Age)
	}
	return r, err
}
