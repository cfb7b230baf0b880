package quotahttp

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"
	"sync"

	"github.com/quota/quota"
)

const (
	tusHeader    = "Tus-Resumable"
	tusVersion   = "1.0.0"
	tusPieceType = "application/offset+octet-stream"
	draftHeader  = "Upload-Draft-Interop-Version" // of the IETF's successor, which tusd speaks too
	offsetHeader = "Upload-Offset"
)

// A tusRequest is what a request says of itself in the tus protocol, where a
// POST creates a file and the server keeps every byte that later requests get
// across. Anyone can send these headers, so they only ever raise a charge, until
// the answer shows that the handler speaks tus.
type tusRequest struct {
	claimed   bool
	offered   bool // a client may offer the draft to a server that knows nothing of it
	creates   bool
	continues bool  // it adds to a file that has counted, or deletes it, and so needs no room for one
	joins     bool  // it copies earlier uploads into one, with no body
	length    int64 // of the file that it creates
}

func tusRequestOf(r *http.Request) (t tusRequest) {
	t.offered = r.Header.Get(draftHeader) != ""
	t.claimed = r.Header.Get(tusHeader) != "" || t.offered && r.Header.Get(offsetHeader) != ""
	if !t.claimed && !t.offered {
		return t
	}
	method := r.Method
	if method == http.MethodPost {
		method = cmp.Or(r.Header.Get("X-Http-Method-Override"), method)
	}
	switch method {
	case http.MethodPost:
		t.creates = true
		t.length, _ = strconv.ParseInt(r.Header.Get("Upload-Length"), 10, 64) // the server refuses a bad one
		t.joins = strings.HasPrefix(r.Header.Get("Upload-Concat"), "final")
	case http.MethodPatch:
		t.continues = t.claimed && (t.offered || r.Header.Get("Content-Type") == tusPieceType)
	default:
		t.continues = storesNothing(method)
	}
	return t
}

// speaksTus reports whether an answer comes from a tus server. In the draft,
// only the offset shows that.
func speaksTus(answer http.Header) bool {
	return answer.Get(tusHeader) != "" || answer.Get(offsetHeader) != ""
}

// pretenders are the users who passed off a file as a tus piece today.
//
// A piece is admitted on the client's word, since a proxy learns only from the
// answer whether its backend speaks tus. So a user who has 100 of 100 files can
// send a 101st to an ordinary handler, with the headers of a piece. The answer
// shows that, the file counts, and the user's word is not taken again that day.
type pretenders struct {
	mu    sync.Mutex
	day   quota.Day
	users map[string]bool
}

func (p *pretenders) add(user string, today quota.Day) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.day != today {
		p.day = today
		p.users = map[string]bool{}
	}
	p.users[user] = true
}

func (p *pretenders) has(user string, today quota.Day) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.day == today && p.users[user]
}
