// Package holds has what all stores know of reservations: how a hold's id spells its
// name, and a table of one user's holds.
//
// A named reservation is three things in a store:
//
//   - A hold whose id starts with the name, so that any process finds it. The rest of the
//     id sorts by time, and is new after a lapse, because some process may be about to
//     sweep the lapsed hold by its id.
//   - Its commit, which is an event like any other.
//   - Two markers of that commit. They are event ids that spell the name, so whoever has
//     only a hold can tell that it was committed, and a copy of a store's ids carries them.
package holds

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"fmt"
	"strings"
	"time"
)

// MaxLease is as long as a presigned URL of S3 can last.
const MaxLease = 7 * 24 * time.Hour

const (
	hashLength = 32
	// A name is a hash and grantedMark. A trial has trialMark in that place.
	grantedMark = "G"
	trialMark   = "T"
	nameLength  = hashLength + len(grantedMark)

	markerPrefix = "upload-committed:"
	hashedPrefix = "upload-hashed:"

	// trialLease is how long a trial keeps its room if its process dies.
	trialLease = 5 * time.Minute
)

// Name returns the name in the store of the upload that a service calls id.
func Name(id string) string {
	sum := sha256.Sum256([]byte(id))
	return base32.StdEncoding.EncodeToString(sum[:20]) + grantedMark
}

// EventID returns the id under which an upload counts. That is its own, unless that is
// too long or could be another upload's marker.
func EventID(id string, maxLength int) string {
	if len(id) > maxLength || strings.HasPrefix(id, markerPrefix) || strings.HasPrefix(id, hashedPrefix) {
		return hashedPrefix + Name(id)[:hashLength]
	}
	return id
}

// NewID returns an id for a hold of that name.
func NewID(name string, now time.Time) string {
	return fmt.Sprintf("%s%012X%s", name, uint64(now.UnixMilli()), rand.Text()[:8])
}

// NewTrial returns the id and the end of a hold that asks for room on behalf of a name.
// A store may show a hold before it refuses and removes it, and other processes must
// not take that one for the reservation.
func NewTrial(name string, now time.Time) (id string, until time.Time) {
	return name[:hashLength] + trialMark + rand.Text(), now.Add(trialLease).Truncate(time.Millisecond)
}

// NameOf returns the name that a hold's id starts with. It is empty for a hold that has
// none, and for a trial.
func NameOf(id string) string {
	if hashOf(id) == "" || id[hashLength:nameLength] != grantedMark {
		return ""
	}
	return id[:nameLength]
}

// Freed returns what a commit of the hold id releases: its name, if it has one.
func Freed(id string) string { return cmp.Or(NameOf(id), id) }

// IsName reports whether id is a name alone, which stands for all of its holds.
func IsName(id string) bool { return len(id) == nameLength && NameOf(id) != "" }

// IsTrial reports whether id is from [NewTrial].
func IsTrial(id string) bool { return hashOf(id) != "" && NameOf(id) == "" }

// Upload returns the same text for all the holds of one upload, trials included.
func Upload(id string) string {
	if hash := hashOf(id); hash != "" {
		return hash
	}
	return id
}

func hashOf(id string) string {
	if len(id) < nameLength || id[hashLength] != grantedMark[0] && id[hashLength] != trialMark[0] {
		return ""
	}
	for _, c := range []byte(id[:hashLength]) {
		if (c < 'A' || c > 'Z') && (c < '2' || c > '7') {
			return ""
		}
	}
	return id[:hashLength]
}

// Markers returns the event ids that the commit of a name leaves, in the state unknown.
//
// A store that cannot look an id up is asked by a write of nothing under it, which
// succeeds until the marker is set. If the reply to that write is lost, the first marker
// is left unknown by mistake. So only the second says that the name was committed.
func Markers(name string) (first, second string) {
	return markerPrefix + name[:hashLength] + "1", markerPrefix + name[:hashLength] + "2"
}

// MarkerLife makes the markers outlast the id of their commit.
func MarkerLife(idWindow time.Duration) time.Duration { return idWindow + time.Minute }
