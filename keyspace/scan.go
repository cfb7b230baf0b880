package keyspace

import "slices"

// defaultScanCount is that of Redis.
const defaultScanCount = 10

func scanCount(count int) int {
	if count < 1 {
		return defaultScanCount
	}
	return count
}

// Scan looks at about count keys, and returns those that match pattern with the
// cursor for the next call. A scan starts with cursor 0, and has ended when 0
// comes back. It returns every key that exists throughout, some of them perhaps
// twice, and none that has expired.
//
// In the pattern, * is any run of bytes, ? is one byte, [a-c] and [^a-c] are
// sets of bytes, and \ quotes. An empty pattern matches every key.
func (k *Keyspace) Scan(cursor uint64, pattern string, count int) (keys []string, next uint64) {
	index, below := cursor%shardCount, cursor/shardCount
	for left := scanCount(count); left > 0 && index < shardCount; {
		below = k.shards[index].scan(below, min(left, maxLockedWork), func(key string, live bool) {
			if left--; live {
				keys = append(keys, key)
			}
		})
		if below == 0 {
			index++
		}
	}
	if pattern != "" {
		keys = slices.DeleteFunc(keys, func(key string) bool { return !match(pattern, key) })
	}
	return keys, below*shardCount + index%shardCount
}

func (s *shard) scan(cursor uint64, count int, visit func(key string, live bool)) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.owner.now()
	return s.keys.scan(cursor, count, func(it *item[record]) { visit(it.name, it.value.deadline > now) })
}

// match goes back only to the last star, so no pattern takes exponential time.
func match(pattern, key string) bool {
	var (
		starred               bool
		starPattern, starText string // what follows the last star, and what it has not taken
	)
	for key != "" {
		if pattern != "" && pattern[0] == '*' {
			pattern = pattern[1:]
			starred, starPattern, starText = true, pattern, key
		} else if rest, ok := matchByte(pattern, key[0]); ok {
			pattern, key = rest, key[1:]
		} else if starred {
			starText = starText[1:]
			pattern, key = starPattern, starText
		} else {
			return false
		}
	}
	for pattern != "" && pattern[0] == '*' {
		pattern = pattern[1:]
	}
	return pattern == ""
}

// matchByte matches b against the first element of pattern.
func matchByte(pattern string, b byte) (rest string, ok bool) {
	switch {
	case pattern == "":
		return "", false
	case pattern[0] == '?':
		return pattern[1:], true
	case len(pattern) > 1 && pattern[:2] == "[^":
		rest, ok = matchSet(pattern[2:], b)
		return rest, !ok
	case pattern[0] == '[':
		return matchSet(pattern[1:], b)
	case len(pattern) > 1 && pattern[0] == '\\':
		pattern = pattern[1:]
	}
	return pattern[1:], pattern[0] == b
}

// matchSet reads a set up to its ], or as Redis does to the end of the pattern.
func matchSet(pattern string, b byte) (rest string, ok bool) {
	for pattern != "" {
		low, high, width := pattern[0], pattern[0], 1
		switch {
		case low == ']':
			return pattern[1:], ok
		case low == '\\' && len(pattern) > 1:
			low, high, width = pattern[1], pattern[1], 2
		case len(pattern) > 2 && pattern[1] == '-':
			high, width = pattern[2], 3
		}
		ok = ok || min(low, high) <= b && b <= max(low, high)
		pattern = pattern[width:]
	}
	return "", ok
}
