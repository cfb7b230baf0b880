// Package holder lets a command use a LevelDB folder that another process holds.
// That process, the holder, answers on a Unix socket in the folder.
//
//   - Only the process that has LevelDB's lock listens, so it may replace a socket
//     that it finds.
//   - Each call has a connection of its own: one request, and then replies up to a
//     last one. A call that could not connect or send has surely not run.
//   - Nothing is sent twice. A write whose last reply is lost has an unknown outcome.
//   - A holder with a [quota.Switch] answers from that, so a correction reaches the
//     store that leads and then its mirror. Only [FolderAlone] looks past it.
//
// The two processes may be of different releases. Messages are gob, which skips the
// fields that it does not know, so add fields and methods, and change none.
package holder

import (
	"errors"
	"time"

	"github.com/quota/quota"
)

// The methods of a request.
const (
	methodDescribe        = "Describe"
	methodRecords         = "Records"
	methodRange           = "Range"
	methodStanding        = "Standing"
	methodScan            = "Scan"
	methodLookup          = "Lookup"
	methodCorrect         = "Correct"
	methodFlush           = "Flush"
	methodProgress        = "Progress"
	methodPutProgress     = "PutProgress"
	methodCorrectedWithin = "CorrectedWithin"
)

// A request has the arguments of every method, and each uses its own.
type request struct {
	Method string
	View   View

	User     string
	From, To day
	Now      time.Time
	Keys     []key
	Age      time.Duration
	Progress quota.Progress

	Corrections []correction
	// FolderLed is [Description.FolderLeads] as it was when the old values were read.
	FolderLed bool
}

// A reply that is not the last has a page of a scan, or nothing: it then only shows
// that the holder is still at work.
type reply struct {
	Last    bool
	Failure failure

	Description Description
	Records     map[string]string
	Days        []quota.Usage
	Holds       []hold
	Counters    []counter
	Outcomes    []failure
	Progress    quota.Progress
	Corrected   []bool
}

// A Description is what a holder says of itself.
type Description struct {
	TTL time.Duration
	// Other is the URL of the holder's other store, without passwords, or "".
	Other string
	// FolderLeads is false while the other store gives the holder's answers.
	FolderLeads bool
}

// A day travels as its text, which gob would not choose by itself.
type day struct{ value quota.Day }

func (d day) GobEncode() ([]byte, error)   { return d.value.MarshalText() }
func (d *day) GobDecode(text []byte) error { return d.value.UnmarshalText(text) }

type key struct {
	User string
	Day  day
}

func packKey(k quota.Key) key   { return key{k.User, day{k.Day}} }
func (k key) unpack() quota.Key { return quota.Key{User: k.User, Day: k.Day.value} }

type counter struct {
	Key     key
	Usage   quota.Usage
	TTL     time.Duration
	Failure failure
}

func packCounter(c quota.Counter) counter {
	return counter{packKey(c.Key), c.Usage, c.TTL, packError(c.Err)}
}

func (c counter) unpack() quota.Counter {
	return quota.Counter{Key: c.Key.unpack(), Usage: c.Usage, TTL: c.TTL, Err: c.Failure.unpack()}
}

type correction struct {
	Key      key
	Old, New quota.Usage
}

func packCorrection(c quota.Correction) correction { return correction{packKey(c.Key), c.Old, c.New} }

func (c correction) unpack() quota.Correction {
	return quota.Correction{Key: c.Key.unpack(), Old: c.Old, New: c.New}
}

type hold struct {
	ID     string
	Day    day
	Amount quota.Usage
	Until  time.Time
}

func packHold(h quota.Hold) hold { return hold{h.ID, day{h.Day}, h.Amount, h.Until} }

func (h hold) unpack() quota.Hold {
	return quota.Hold{ID: h.ID, Day: h.Day.value, Amount: h.Amount, Until: h.Until}
}

// errorKinds are the errors that callers test for, by their names in a failure.
var errorKinds = map[string]error{
	"invalid":     quota.ErrInvalid,
	"overflow":    quota.ErrOverflow,
	"unavailable": quota.ErrUnavailable,
	"unknown":     quota.ErrOutcomeUnknown,
	"corrupt":     quota.ErrCorrupt,
	"conflict":    quota.ErrConflict,
	"unsupported": errors.ErrUnsupported,
}

// A failure is an error of the holder's. The zero value is none.
type failure struct {
	Message string
	Kinds   []string
}

func packError(err error) (f failure) {
	if err == nil {
		return f
	}
	f.Message = err.Error()
	for name, kind := range errorKinds {
		if errors.Is(err, kind) {
			f.Kinds = append(f.Kinds, name)
		}
	}
	return f
}

func (f failure) unpack() error {
	if f.Message == "" {
		return nil
	}
	return &f
}

func (f *failure) Error() string { return f.Message }

func (f *failure) Is(target error) bool {
	for _, name := range f.Kinds {
		if errors.Is(errorKinds[name], target) {
			return true
		}
	}
	return false
}
