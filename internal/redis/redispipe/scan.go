package redispipe

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/keyscan"
)

// scanCount is how many keys one SCAN looks at, which takes Redis about a
// millisecond. Fewer would cost many round trips when one day in thirty matches.
const scanCount = 1000

// Scan passes visit the keys that match a glob, from every primary, in pages
// that can be empty. It fails if it may have missed any that were there throughout.
func (p *Pipe) Scan(ctx context.Context, match string, visit func(keys []string) error) error {
	if err := p.Enter(ctx); err != nil {
		return err
	}
	defer p.Leave()
	var layout *keyscan.Layout
	err := p.retry(ctx, func() (err error) {
		layout, err = keyscan.ReadLayout(ctx, p.client.Inner())
		return cmp.Or(err, layout.Err())
	})
	if err != nil {
		return err
	}
	for _, primary := range layout.Primaries {
		if err := p.scanPrimary(ctx, primary, match, visit); err != nil {
			return err
		}
	}
	return p.retry(ctx, func() error { return layout.Verify(ctx) })
}

func (p *Pipe) scanPrimary(ctx context.Context, primary keyscan.Primary, match string, visit func(keys []string) error) error {
	cursor := keyscan.NewCursor(primary.Client)
	defer cursor.Close()
	for !cursor.Done() {
		if p.Closed() {
			return driver.ErrClosed
		}
		var keys []string
		err := p.retry(ctx, func() (err error) {
			keys, err = cursor.Next(ctx, match, scanCount)
			return err
		})
		if err != nil {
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
		lasting := goredis.IsLasting(err) || errors.Is(err, keyscan.ErrReplaced) || errors.Is(err, keyscan.ErrOneNode) || errors.Is(err, keyscan.ErrResharding)
		if lasting || !tries.Wait(ctx) {
			return Unavailable(fmt.Errorf("scan: %w", cmp.Or(ctx.Err(), err)))
		}
	}
}
