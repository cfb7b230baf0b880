package keyspace

import (
	"math/rand/v2"
	"time"
)

type set struct {
	members table[struct{}]
	text    int64 // bytes of members
}

var memberBytes = sizeOf[item[struct{}]]() + minBucketsPerItem*sizeOf[link]()

func (s *set) len() int { return s.members.len() }

func (s *set) bytes() int64 { return sizeOf[set]() + s.members.bytes() + s.text }

func (s *set) find(member string) int {
	position, _ := s.members.find(member, uint32(hashOf(member)))
	return position
}

func (s *set) add(member string) bool {
	if s.find(member) != absent {
		return false
	}
	s.members.add(member, uint32(hashOf(member)), struct{}{})
	s.text += textBytes(member)
	return true
}

func (s *set) remove(member string) bool {
	position := s.find(member)
	if position == absent {
		return false
	}
	s.members.remove(position)
	s.text -= textBytes(member)
	return true
}

// SAdd adds members, keeps the key's expiry and returns how many are new. If it
// creates the key, that expires after ttl.
func (k *Keyspace) SAdd(key string, members []string, ttl time.Duration) (int, error) {
	return countEach(k, key, ttl, addition(members, memberBytes), members, (*set).add)
}

// SRem removes members and returns how many there were. The key goes with its
// last member.
func (k *Keyspace) SRem(key string, members ...string) (int, error) {
	return countEach(k, key, Forever, edit{count: len(members)}, members, (*set).remove)
}

// SPop removes a random member, and reports whether there was one.
func (k *Keyspace) SPop(key string) (member string, found bool, err error) {
	err = update(k, key, Forever, edit{count: 1}, func(s *set) {
		if s.len() > 0 {
			member = s.members.at(rand.IntN(s.len())).name
			found = s.remove(member)
		}
	})
	return member, found, err
}

// SIsMember reports whether the set has member.
func (k *Keyspace) SIsMember(key, member string) (found bool, err error) {
	err = view(k, key, 1, func(s *set) { found = s.find(member) != absent })
	return found, err
}

// SCard returns the number of members.
func (k *Keyspace) SCard(key string) (int, error) { return length[set](k, key) }

// SMembers returns all members, in no order.
func (k *Keyspace) SMembers(key string) ([]string, error) {
	members, _, err := k.SScan(key, 0, everything)
	return members, err
}

// SScan returns up to count members, with a cursor like that of [Keyspace.Scan].
func (k *Keyspace) SScan(key string, cursor uint64, count int) (members []string, next uint64, err error) {
	count = scanCount(count)
	err = view(k, key, count, func(s *set) {
		members = make([]string, 0, min(count, s.len()))
		next = s.members.scan(cursor, count, func(it *item[struct{}]) { members = append(members, it.name) })
	})
	return members, next, err
}
