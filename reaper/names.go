package reaper

import (
	"errors"
	"strconv"
	"strings"
)

var errForeign = errors.New("the reaper did not write this entry")

// A mark names one life of a key. Its expiry is random to the millisecond,
// follows the key through a rename, and is lost when the key is made anew.
type mark struct {
	key    string
	expiry int64 // Unix milliseconds
}

func (m mark) member() string { return strconv.FormatInt(m.expiry, 10) + ":" + m.key }

func parseMark(member string) (mark, error) {
	digits, key, found := strings.Cut(member, ":")
	expiry, err := strconv.ParseInt(digits, 10, 64)
	if m := (mark{key, expiry}); found && err == nil && m.member() == member {
		return m, nil
	}
	return mark{}, errForeign
}

// A job is one attempt to delete a key. Its id is in the names that the key
// passes through, so nothing else is ever found under them.
type job struct {
	id string
	mark
}

func (j job) member() string { return j.id + ":" + j.mark.member() }

func parseJob(member string) (job, error) {
	id, rest, _ := strings.Cut(member, ":")
	m, err := parseMark(rest)
	return job{id, m}, err
}

// held is the name of a key that is out of sight but whole, and may go back.
func (r *Reaper) held(j job) string { return r.beside(j.key, "held:"+j.id) }

// doomed is the name of a key that is being emptied, and never goes back.
func (r *Reaper) doomed(j job) string { return r.beside(j.key, "doomed:"+j.id) }

// beside returns a name in the cluster slot of key.
func (r *Reaper) beside(key, role string) string {
	return r.opts.Prefix + role + ":{" + tagFor(key) + "}:" + key
}

// Owns reports whether key starts with the reaper's prefix. Such keys cannot
// be marked or deleted.
func (r *Reaper) Owns(key string) bool { return strings.HasPrefix(key, r.opts.Prefix) }

// tagFor returns a hash tag that has the slot of key.
func tagFor(key string) string {
	_, rest, _ := strings.Cut(key, "{")
	if tag, _, closed := strings.Cut(rest, "}"); closed && tag != "" {
		return tag
	}
	if key != "" && !strings.Contains(key, "}") {
		return key
	}
	// The whole key is hashed, yet cannot stand between braces. Every slot has
	// a number below 110,000.
	for n, want := 0, slot(key); ; n++ {
		if tag := strconv.Itoa(n); slot(tag) == want {
			return tag
		}
	}
}

// slot is the XMODEM CRC-16 of s, modulo the number of cluster slots.
func slot(s string) uint16 {
	var crc uint16
	for i := range len(s) {
		crc ^= uint16(s[i]) << 8
		for range 8 {
			crc = crc<<1 ^ crc>>15*0x1021
		}
	}
	return crc % 16384
}
