package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// Each primary has a copy of the consumers' records, in a hash whose tag is the lowest
// number that falls in its slots. A replica gets a prefix of its primary's writes, so
// if it has a record, it has the counts that came before. That leaves one race:
//
//  1. A count reaches the primary, which dies before its replica has it.
//  2. The replica takes over. Its record is the last one written, so nothing looks lost.
//  3. The next record reaches the replica, and covers the count.
//
// So a read notes which server processes answered. If one differs from the read before,
// a new epoch begins, and a write goes only to the processes of its epoch.

// progressTags is how many numbers are tried. They find a primary with a hundredth of
// the slots but for one time in a billion.
const progressTags = 2048

// A progressView is what the last read found.
type progressView struct {
	epoch   int64
	origins map[int]redispipe.Origin // by tag
	tags    map[string][]int         // of each record's copies
}

type progressState struct {
	mu   sync.Mutex // held through a read, so that views follow each other
	keys []string   // by tag
	view progressView
}

// A progressCopy is stored as "VERSION TAG,TAG,... VALUE". The tags are those of all the
// copies, which tells a primary that has lost its own from one that is new.
type progressCopy struct {
	version int64
	tags    []int
	value   string
}

func (c progressCopy) String() string {
	return fmt.Sprintf("%d %s %s", c.version, strings.Join(driver.Map(c.tags, strconv.Itoa), ","), c.value)
}

func parseProgressCopy(text string) (c progressCopy, ok bool) {
	version, rest, _ := strings.Cut(text, " ")
	tags, value, _ := strings.Cut(rest, " ")
	n, err := strconv.ParseInt(version, 10, 64)
	c = progressCopy{version: n, value: value}
	for field := range strings.SplitSeq(tags, ",") {
		tag, bad := strconv.Atoi(field)
		if bad != nil || tag < 0 || tag >= progressTags {
			return c, false
		}
		c.tags = append(c.tags, tag)
	}
	return c, err == nil
}

// Progress returns the oldest copy of each record, and the epoch.
func (s *Store) Progress(ctx context.Context) ([]driver.ProgressRecord, int64, error) {
	state := &s.progress
	state.mu.Lock()
	defer state.mu.Unlock()
	for tag := len(state.keys); tag < progressTags; tag++ {
		state.keys = append(state.keys, s.keys.Shared("quota:progress:{"+strconv.Itoa(tag)+"}"))
	}
	tags, err := s.pipe.FirstOfEachNode(ctx, state.keys)
	if err != nil {
		return nil, 0, err
	}
	found := progressCopies{byName: map[string]map[int]progressCopy{}, origins: map[int]redispipe.Origin{}}
	if err := s.readProgress(ctx, tags, found); err != nil {
		return nil, 0, err
	}
	// Copies that a move of slots has put beside another still count.
	view := progressView{epoch: state.view.epoch, origins: maps.Clone(found.origins), tags: map[string][]int{}}
	if err := s.readProgress(ctx, found.unread(), found); err != nil {
		return nil, 0, err
	}

	var records []driver.ProgressRecord
	for name := range found.byName {
		records = append(records, found.oldest(name))
		view.tags[name] = found.newest(name).tags
	}
	if !maps.EqualFunc(state.view.origins, view.origins, redispipe.Origin.IsSameServer) {
		view.epoch++
	}
	state.view = view
	return records, view.epoch, nil
}

// progressCopies are those that have been read.
type progressCopies struct {
	byName  map[string]map[int]progressCopy // and then by tag
	origins map[int]redispipe.Origin
}

func (s *Store) readProgress(ctx context.Context, tags []int, into progressCopies) error {
	reads, err := redispipe.ReadEach(ctx, s.pipe, tags, func(tag int) []*redispipe.Command {
		return []*redispipe.Command{redispipe.NewCommand(redispipe.Repeatable|redispipe.Identifies, "hgetall", s.progress.keys[tag])}
	}, func(reads []*redispipe.Command) (*redispipe.Command, error) {
		return reads[0], cmp.Or(denial(reads[0]), reads[0].Refusal())
	})
	for i, read := range reads {
		into.origins[tags[i]] = redispipe.OriginOf(read)
		for name, text := range fieldsOf(read) {
			c, ok := parseProgressCopy(text)
			if !ok {
				return fmt.Errorf("%w: key %q has a field that is no position", driver.ErrCorrupt, read.Key())
			}
			if into.byName[name] == nil {
				into.byName[name] = map[int]progressCopy{}
			}
			into.byName[name][tags[i]] = c
		}
	}
	return err
}

// denial lets a consumer count on, as it did before there were records, under an ACL
// that forbids them.
func denial(cmd *redispipe.Command) error {
	if err := cmd.Err(); goredis.IsForbidden(err) {
		return fmt.Errorf("%w: key %q: %w", errors.ErrUnsupported, cmd.Key(), err)
	}
	return nil
}

func (p progressCopies) newest(name string) (newest progressCopy) {
	for _, c := range p.byName[name] {
		if newest.tags == nil || c.version > newest.version {
			newest = c
		}
	}
	return newest
}

// unread returns the tags that a record lists, and that have not been read.
func (p progressCopies) unread() (tags []int) {
	for name := range p.byName {
		for _, tag := range p.newest(name).tags {
			if _, read := p.origins[tag]; !read && !slices.Contains(tags, tag) {
				tags = append(tags, tag)
			}
		}
	}
	return tags
}

func (p progressCopies) oldest(name string) driver.ProgressRecord {
	newest := p.newest(name)
	oldest, partial := newest, false
	for _, tag := range newest.tags {
		c, found := p.byName[name][tag]
		if !found {
			partial = true
		} else if c.version < oldest.version {
			oldest = c
		}
	}
	return driver.ProgressRecord{Name: name, Value: oldest.value, Version: oldest.version, Partial: partial}
}

var errEpochOver = fmt.Errorf("%w: a server may have been replaced", driver.ErrConflict)

// PutProgress writes a copy to each primary of the epoch.
func (s *Store) PutProgress(ctx context.Context, records []driver.ProgressRecord, epoch int64) error {
	s.progress.mu.Lock()
	view := s.progress.view
	s.progress.mu.Unlock()
	if view.epoch != epoch || view.origins == nil {
		return errEpochOver
	}
	tags := slices.Sorted(maps.Keys(view.origins))

	// A new primary gets its copy before any copy lists it. Otherwise a write that is
	// cut short would make it look like one that has lost all.
	first, all := map[int][]any{}, map[int][]any{}
	for _, r := range records {
		listed := view.tags[r.Name]
		for _, tag := range tags {
			all[tag] = append(all[tag], r.Name, progressCopy{r.Version, tags, r.Value}.String())
			if listed != nil && !slices.Contains(listed, tag) {
				first[tag] = append(first[tag], r.Name, progressCopy{r.Version, listed, r.Value}.String())
			}
		}
	}
	if err := s.writeProgress(ctx, view, first); err != nil {
		return err
	}
	return s.writeProgress(ctx, view, all)
}

func (s *Store) writeProgress(ctx context.Context, view progressView, fieldsByTag map[int][]any) error {
	var writes []expiring
	for tag, fields := range fieldsByTag {
		key := s.progress.keys[tag]
		writes = append(writes, expireAfter(key, driver.ProgressTTL, durable("hset", key, fields...).OnlyOn(view.origins[tag])))
	}
	err := s.write(ctx, writes)
	if err == nil || ctx.Err() != nil { // The commands may still be in use.
		return err
	}
	if errors.Is(err, redispipe.ErrOtherServer) {
		return errEpochOver
	}
	for _, w := range writes {
		err = cmp.Or(denial(w.cmds[0]), err)
	}
	return err
}

// Marked reports for each counter whether the mark of a correction has at least that
// long to live.
func (s *Store) Marked(ctx context.Context, keys []driver.Key, life time.Duration) ([]bool, error) {
	return redispipe.ReadEach(ctx, s.pipe, keys, func(key driver.Key) []*redispipe.Command {
		return []*redispipe.Command{redisexpiry.ReadTTL(s.keys.Dated(key, KindCorrected))}
	}, func(reads []*redispipe.Command) (bool, error) {
		ttl := redisexpiry.TTL(reads[0])
		return ttl != 0 && ttl >= life, reads[0].Refusal()
	})
}
