package quota

import (
	"context"
	"fmt"

	"github.com/quota/quota/internal/redispipe"
)

// redisFormat is the version in docs/formats.md. It needs no mark in Redis;
// only a later one must leave its number, so that this one can refuse it.
const redisFormat = "1"

// CheckFormat returns an error if a later version of this package has marked
// the data under the store's prefix as a format that this one cannot read. Call
// it at start-up: reads and writes spend no command on that. After
// [ErrUnavailable] the format is not known.
func (s *RedisStore) CheckFormat(ctx context.Context) error {
	if err := s.enter(ctx); err != nil {
		return err
	}
	defer s.pipe.Leave()
	get := redispipe.NewCommand(redispipe.Repeatable, "get", s.keys.format())
	if err := s.pipe.Do(ctx, []*redispipe.Command{get}, nil); err != nil {
		return unavailable(err)
	}
	if err := firstRefusal(get); err != nil {
		return err
	}
	if version, marked := get.Reply().(string); marked && version != redisFormat {
		return fmt.Errorf("key %q gives the data format %.20q, and this version of quota reads format %s: upgrade quota",
			get.Key(), version, redisFormat)
	}
	return nil
}
