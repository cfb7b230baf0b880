package quotahttp

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"
)

const (
	tusHeader   = "Tus-Resumable"
	draftHeader = "Upload-Draft-Interop-Version" // of the IETF's successor, which tusd speaks too
)

// A tusRequest is what a request says of itself in the tus protocol, where a
// POST creates a file and the server keeps every byte that later requests get
// across. Anyone can send these headers, so they only ever raise a charge, until
// the answer shows that the handler speaks tus.
type tusRequest struct {
	claimed bool
	offered bool // a client may offer the draft to a server that knows nothing of it
	creates bool
	joins   bool  // it copies earlier uploads into one, with no body
	length  int64 // of the file that it creates
}

func tusRequestOf(r *http.Request) (t tusRequest) {
	t.offered = r.Header.Get(draftHeader) != ""
	t.claimed = r.Header.Get(tusHeader) != "" || t.offered && r.Header.Get("Upload-Offset") != ""
	if !t.claimed && !t.offered {
		return t
	}
	meant := cmp.Or(r.Header.Get("X-Http-Method-Override"), r.Method)
	if t.creates = r.Method == http.MethodPost && meant == http.MethodPost; t.creates {
		t.length, _ = strconv.ParseInt(r.Header.Get("Upload-Length"), 10, 64) // the server refuses a bad one
		t.joins = strings.HasPrefix(r.Header.Get("Upload-Concat"), "final")
	}
	return t
}
