package keyscan

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/redis/goredis"
)

// ErrReplaced is for a scan whose server is no longer the one that it began on.
var ErrReplaced = errors.New("the server was restarted or replaced during the scan, so keys may have been missed: run it again")

var globEscaper = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`, "]", `\]`)

// Literal returns a glob that matches only text.
func Literal(text string) string { return globEscaper.Replace(text) }

// A Cursor is a SCAN of one server. Any other server would take its position,
// and skip keys without a sign, so each page must come with the same run id. For a
// user who may not read that, all must come over the same connection.
type Cursor struct {
	server   redis.UniversalClient
	conn     *goredis.Conn // nil unless the run id is hidden
	runID    string
	position uint64
	done     bool
}

// NewCursor returns a cursor at the start. It must be closed.
func NewCursor(server redis.UniversalClient) *Cursor { return &Cursor{server: server} }

// Done reports whether the last page has been read.
func (c *Cursor) Done() bool { return c.done }

// Close gives back the connection, if the cursor holds one.
func (c *Cursor) Close() {
	if c.conn != nil {
		c.conn.Close()
		c.conn = nil
	}
}

// Next reads a page. After an error it can be called again.
func (c *Cursor) Next(ctx context.Context, glob string, count int) ([]string, error) {
	var page *redis.ScanCmd
	scan := func(pipeline redis.Pipeliner) {
		page = pipeline.Scan(ctx, c.position, withoutLiteralStart(glob), int64(count))
	}
	var err error
	if c.conn == nil {
		err = c.askWithRunID(ctx, scan, func() error { return page.Err() })
	}
	if c.conn != nil { // also if the run id has just proved to be hidden
		err = c.askOnConn(ctx, scan)
	}
	if err != nil {
		return nil, err
	}
	keys, position, err := page.Result()
	if err == nil {
		c.position = position
		c.done = position == 0
	}
	return keys, err
}

func (c *Cursor) askWithRunID(ctx context.Context, scan func(redis.Pipeliner), refusal func() error) error {
	var info *redis.StringCmd
	err := goredis.Ask(ctx, c.server, func(pipeline redis.Pipeliner) {
		info = pipeline.Info(ctx, "server")
		scan(pipeline)
	})
	if err != nil {
		return err
	}
	if err := refusal(); err != nil {
		return err
	}
	_, runID, _ := strings.Cut(info.Val(), "run_id:")
	runID, _, _ = strings.Cut(runID, "\r")
	if c.position != 0 && runID != c.runID {
		return ErrReplaced
	}
	c.runID = runID
	if runID == "" {
		c.conn = goredis.Hold(c.server)
	}
	return nil
}

func (c *Cursor) askOnConn(ctx context.Context, scan func(redis.Pipeliner)) error {
	err := c.conn.Ask(ctx, scan)
	if err == nil {
		return nil
	}
	c.Close()
	if c.position != 0 && ctx.Err() == nil {
		return fmt.Errorf("%w; as far as a user without INFO can tell, %w", err, ErrReplaced)
	}
	return err
}

// withoutLiteralStart returns a glob for the same keys that starts with a wildcard or
// a class, as `[\{]*}_*` for `{*}_*`. Given a literal start, a Kvrocks cluster ends
// its SCAN before it has seen every slot.
func withoutLiteralStart(glob string) string {
	if glob == "" || strings.ContainsAny(glob[:1], "*?[") {
		return glob
	}
	if len(glob) > 1 {
		glob = strings.TrimPrefix(glob, `\`)
	}
	return `[\` + glob[:1] + `]` + glob[1:]
}
