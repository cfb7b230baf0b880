// Package compactid is the form of the event ids that ingest makes for itself. To
// every store such an id is text like any other. Redis keeps it as one integer in
// a set.
package compactid

import (
	"encoding/base64"
	"encoding/binary"
	"strings"
)

const (
	prefix = "~q1"
	size   = 12
	// Length is that of every id as text.
	Length = len(prefix) + size/3*4
)

// An ID is a hash within a bucket. A user's ids of one bucket expire together, so
// a bucket must fall out of use, as the day of an event does.
type ID struct {
	Bucket uint32
	Hash   int64 // never zero
}

// New takes the hash from the first eight bytes of a digest.
func New(bucket uint32, digest []byte) ID {
	hash := int64(binary.BigEndian.Uint64(digest))
	if hash == 0 {
		hash = 1
	}
	return ID{bucket, hash}
}

// Append appends the id as text.
func (id ID) Append(text []byte) []byte {
	var raw [size]byte
	binary.BigEndian.PutUint32(raw[:], id.Bucket)
	binary.BigEndian.PutUint64(raw[4:], uint64(id.Hash))
	return base64.RawURLEncoding.AppendEncode(append(text, prefix...), raw[:])
}

func (id ID) String() string { return string(id.Append(make([]byte, 0, Length))) }

// Parse accepts only what String returns.
func Parse(text string) (ID, bool) {
	if len(text) != Length || !strings.HasPrefix(text, prefix) {
		return ID{}, false
	}
	var raw [size]byte
	n, err := base64.RawURLEncoding.Decode(raw[:], []byte(text[len(prefix):]))
	id := ID{binary.BigEndian.Uint32(raw[:]), int64(binary.BigEndian.Uint64(raw[4:]))}
	return id, err == nil && n == size && id.Hash != 0
}
