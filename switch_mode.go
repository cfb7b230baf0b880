package quota

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/quota/quota/internal/migrate/mirror"
)

// A Mode says which stores a [Switch] uses, and which of them leads. As text it
// is "leveldb-only", "both", "both-redis-first" or "redis-only".
type Mode int

// The modes, in the order of a migration.
const (
	// LevelDBOnly leaves Redis alone.
	LevelDBOnly Mode = iota
	// Both answers from LevelDB, and mirrors writes to Redis.
	Both
	// BothRedisFirst answers from Redis, and mirrors writes to LevelDB, which
	// keeps the way back open.
	BothRedisFirst
	// RedisOnly leaves LevelDB's counters alone.
	RedisOnly
)

var modeNames = [...]string{"leveldb-only", "both", "both-redis-first", "redis-only"}

// ParseMode reads a mode's text. It ignores case, hyphens and underscores, and
// also takes "leveldb" and "redis".
func ParseMode(s string) (Mode, error) {
	bare := strings.NewReplacer("-", "", "_", "").Replace
	want := bare(strings.ToLower(strings.TrimSpace(s)))
	for m, name := range modeNames {
		if bare(name) == want || bare(name) == want+"only" {
			return Mode(m), nil
		}
	}
	return 0, invalidf("the mode %q is none of %s", s, strings.Join(modeNames[:], ", "))
}

func (m Mode) String() string {
	if m.validate() != nil {
		return fmt.Sprintf("Mode(%d)", int(m))
	}
	return modeNames[m]
}

// MarshalText writes the mode as String does.
func (m Mode) MarshalText() ([]byte, error) { return []byte(m.String()), m.validate() }

// UnmarshalText reads a mode as [ParseMode] does.
func (m *Mode) UnmarshalText(text []byte) error {
	mode, err := ParseMode(string(text))
	if err == nil {
		*m = mode
	}
	return err
}

func (m Mode) validate() error {
	if m < LevelDBOnly || m > RedisOnly {
		return invalidf("there is no mode %d", int(m))
	}
	return nil
}

var modeRoles = [...]mirror.Mode{LevelDBOnly: {}, Both: {Mirrors: true}, BothRedisFirst: {Lead: 1, Mirrors: true}, RedisOnly: {Lead: 1}}

func modeOf(roles mirror.Mode) Mode { return Mode(slices.Index(modeRoles[:], roles)) }

// ErrBehind is returned by [Switch.SetMode] when the store that would take the
// lead lacks some of the leader's writes, or may. The mode is as it was.
var ErrBehind = mirror.ErrBehind

// SetMode is [Switch.SetModeContext] with no way to give up.
func (s *Switch) SetMode(mode Mode) error { return s.SetModeContext(context.Background(), mode) }

// SetModeContext changes the mode under live traffic.
//
// Before the lead changes, it compares every counter and copies the event ids,
// which takes about as long as a [Switch.Sync] and holds up nobody. It returns
// [ErrBehind] if the new leader lacks writes or either store fails. Then writes
// pause while the last of them and the open reservations reach the new leader.
//
// The new leader may have other processes' counts too, so a counter that is higher
// there is no reason to refuse. [Switch.Compare] finds those.
func (s *Switch) SetModeContext(ctx context.Context, mode Mode) error {
	return s.changeMode(ctx, mode, false)
}

// ForceMode is SetModeContext for when the leader is down or has lost data. It
// compares nothing, and gives up what cannot reach the new leader in a few
// seconds. It still waits for the writes under way, until ctx ends.
func (s *Switch) ForceMode(ctx context.Context, mode Mode) error {
	return s.changeMode(ctx, mode, true)
}

func (s *Switch) changeMode(ctx context.Context, to Mode, force bool) error {
	if err := to.validate(); err != nil {
		return err
	}
	from, err := s.pair.ChangeMode(ctx, modeRoles[to], force)
	s.handOverProgress(ctx, force)
	if err == nil && modeOf(from) != to {
		s.logger.Info("quota: the mode has changed", "from", modeOf(from), "to", to, "forced", force)
	}
	return err
}
