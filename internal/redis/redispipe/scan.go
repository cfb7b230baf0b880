package redispipe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/driver"
)

// scanCount is how many keys one SCAN looks at, which takes Redis about a
// millisecond. Fewer would cost many round trips when one day in thirty matches.
const scanCount = 1000

var errReplaced = errors.New("the server was restarted or replaced during the scan, so keys may have been missed: run it again")

// Scan passes visit the keys that match a glob, from every primary, in pages
// that can be empty. It fails if it may have missed any that were there throughout.
func (p *Pipe) Scan(ctx context.Context, match string, visit func(keys []string) error) error {
	if err := p.Enter(ctx); err != nil {
		return err
	}
	defer p.Leave()
	var layout *Layout
	if err := p.retry(ctx, func() (err error) { layout, err = ReadLayout(ctx, p.rdb); return cmp.Or(err, layout.Err()) }); err != nil {
		return err
	}
	for _, primary := range layout.Primaries {
		if err := p.scanPrimary(ctx, primary, match, visit); err != nil {
			return err
		}
	}
	return p.retry(ctx, func() error { return layout.Verify(ctx) })
}

func (p *Pipe) scanPrimary(ctx context.Context, primary Primary, match string, visit func(keys []string) error) error {
	cursor := NewCursor(primary.Client)
	defer cursor.Close()
	for !cursor.Done() {
		if p.Closed() {
			return driver.ErrClosed
		}
		var keys []string
		if err := p.retry(ctx, func() (err error) { keys, err = cursor.Next(ctx, match, scanCount); return err }); err != nil {
			return err
		}
		if err := visit(keys); err != nil {
			return err
		}
	}
	return nil
}

// retry repeats a step of a scan while its server cannot be reached.
func (p *Pipe) retry(ctx context.Context, step func() error) error {
	for tries := p.Tries(p.retryBudget(ctx)); ; {
		err := step()
		if err == nil {
			return nil
		}
		lasting := isLasting(err) || errors.Is(err, errReplaced) || errors.Is(err, ErrOneNode) || errors.Is(err, ErrResharding)
		if lasting || !tries.Wait(ctx) {
			return Unavailable(fmt.Errorf("scan: %w", cmp.Or(ctx.Err(), err)))
		}
	}
}

// A Cursor is a SCAN of one server. Any other server would take its position,
// and skip keys without a sign, so each page must come with the same run id. For a
// user who may not read that, all must come over the same connection.
type Cursor struct {
	client   redis.UniversalClient
	conn     *redis.Conn // nil unless the run id is hidden
	runID    string
	position uint64
	done     bool
}

// NewCursor returns a cursor at the start. It must be closed.
func NewCursor(client redis.UniversalClient) *Cursor { return &Cursor{client: client} }

// Done reports whether the last page has been read.
func (c *Cursor) Done() bool { return c.done }

// Close gives back the connection, if the cursor holds one.
func (c *Cursor) Close() {
	if c.conn != nil {
		_ = c.conn.Close() // fails only if it is closed
		c.conn = nil
	}
}

// Next reads a page. After an error it can be called again.
func (c *Cursor) Next(ctx context.Context, match string, count int) ([]string, error) {
	client, direct := c.client.(*redis.Client)
	var (
		info *redis.StringCmd
		page *redis.ScanCmd
	)
	scan := func(pipeline redis.Pipeliner) { page = pipeline.Scan(ctx, c.position, match, int64(count)) }
	if c.conn != nil {
		if err := ask(ctx, c.conn.Pipeline(), scan); err != nil {
			if c.Close(); c.position != 0 && ctx.Err() == nil {
				err = fmt.Errorf("%w; as far as a user without INFO can tell, %w", err, errReplaced)
			}
			return nil, err
		}
	} else {
		if err := askServer(ctx, c.client, func(pipeline redis.Pipeliner) { info = pipeline.Info(ctx, "server"); scan(pipeline) }); err != nil {
			return nil, err
		}
		_, runID, _ := strings.Cut(info.Val(), "run_id:")
		runID, _, _ = strings.Cut(runID, "\r")
		switch {
		case page.Err() != nil:
		case c.position != 0 && runID != c.runID:
			return nil, errReplaced
		case runID == "" && direct:
			c.conn = bounded(client, 0).Conn()
			return c.Next(ctx, match, count)
		default:
			c.runID = runID
		}
	}
	keys, position, err := page.Result()
	if err == nil {
		c.position, c.done = position, position == 0
	}
	return keys, err
}

// askServer is ask on any connection to a server.
func askServer(ctx context.Context, server redis.UniversalClient, queue func(redis.Pipeliner)) error {
	client, direct := server.(*redis.Client)
	if !direct {
		return ask(ctx, server.Pipeline(), queue)
	}
	err := ask(ctx, bounded(client, 0).Pipeline(), queue)
	if isTimeout(err) {
		dropIdle(client)
	}
	return err
}

// ask runs reads that are for one server and not for a key. It fails if the
// server did not answer them, and leaves a refusal to its command.
func ask(ctx context.Context, pipeline redis.Pipeliner, queue func(redis.Pipeliner)) error {
	queue(pipeline)
	_, err := withinSilence(ctx, pipeline.Exec)
	if isReply(err) && !redis.IsAuthError(err) && !isTransient(err) {
		return nil
	}
	return err
}
