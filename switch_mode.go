package quota

import (
	"fmt"
	"strings"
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
	// RedisOnly leaves LevelDB alone.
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

func (m Mode) mirrors() bool { return m == Both || m == BothRedisFirst }

// lead returns 0 if LevelDB leads, and 1 if Redis does.
func (m Mode) lead() int {
	if m >= BothRedisFirst {
		return 1
	}
	return 0
}
