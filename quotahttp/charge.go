package quotahttp

import (
	"log/slog"
	"net/http"

	"github.com/quota/quota"
)

// statusClientLeft is what proxies answer to a client that has hung up.
const statusClientLeft = 499

// A verdict says whether the handler stored an upload.
type verdict int

const (
	notStored verdict = iota
	maybeStored
	stored
)

// charge returns what to count, if anything.
func (u *upload) charge(answer outcome) *charge {
	u.mu.Lock()
	defer u.mu.Unlock()
	v := u.verdict(answer)

	c := &charge{event: quota.Event{User: u.user, At: u.began}}
	switch tus := (u.tus.claimed || u.tus.offered && answer.fromTus) && u.declared == nil; {
	case tus && (v == notStored && u.read > 0 || v != notStored && answer.fromTus):
		if c.event.Delta.Bytes = u.read; u.tus.creates {
			c.event.Delta.Files = 1
		}
		if u.tus.joins {
			u.log(slog.LevelError, unknownSize, answer)
		}
		return c
	case v == notStored:
		return nil
	}

	if u.tus.continues && u.declared == nil {
		u.m.pretenders.add(u.user, u.m.client.Today())
		u.log(slog.LevelWarn, "quotahttp: a tus piece counts as a file, since its answer does not speak tus", answer)
	}
	usage, known := u.usage()
	c.event.ID, c.replayID = u.ids(answer.header, usage)
	if !known && c.event.ID == "" {
		u.log(slog.LevelError, unknownSize, answer)
	}
	if c.event.Delta = u.change(usage); v == maybeStored || !known {
		c.event.Delta = u.growth(usage) // no refund on a guess
	}
	if u.tight && u.declared == nil && !u.unlimited {
		c.event.Delta.Bytes = min(c.event.Delta.Bytes, u.held.Bytes) // the rest is the form's overhead
	}
	return c
}

const unknownSize = "quotahttp: an upload of unknown size counts as empty, since its body did not pass the middleware; call Declare"

func (u *upload) verdict(answer outcome) verdict {
	status, returned, left := answer.status, answer.returned, answer.left
	redirect := status == http.StatusFound || status == http.StatusSeeOther
	complete := u.whole || u.length == 0 || u.declared != nil
	switch {
	case answer.stopped != nil:
		if status/100 == 2 {
			u.log(slog.LevelWarn, "quotahttp: a handler reported success for an upload that was stopped, which does not count", answer)
		}
	case status/100 == 2 && (returned || answer.stated || left): // a proxy panics if it cannot pass on the whole answer
		return stored
	case u.broken:
	case redirect && (u.read > 0 || u.taken || u.declared != nil):
		return stored
	case redirect && u.length != 0: // more likely the way to a login page
		u.log(slog.LevelWarn, "quotahttp: a redirect with the body unread does not count; if it was stored, call Declare", answer)
	case status == 0 && returned && !left: // silence is 200
		return stored
	case status == 0 && left && complete, answer.clientLeft && complete && blamesNoRequest(status):
		return maybeStored
	case u.whole && status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout: // 503 is http.TimeoutHandler's
		u.log(slog.LevelWarn, "quotahttp: an upload that got no answer from behind a gateway does not count", answer)
	}
	return notStored
}

// blamesNoRequest reports whether a status can be the result of a hang-up alone.
func blamesNoRequest(status int) bool {
	return status/100 == 5 || status == statusClientLeft || status == http.StatusRequestTimeout
}

// usage returns what the handler stored, and whether its size is known.
func (u *upload) usage() (usage quota.Usage, known bool) {
	switch {
	case u.declared != nil:
		return *u.declared, true
	case u.read > 0 || u.broken && !u.taken:
		return quota.Usage{Files: 1, Bytes: u.size()}, true
	}
	// It must have had the body from whoever read it first.
	return quota.Usage{Files: 1, Bytes: max(u.size(), u.length)}, u.length >= 0 || u.taken && u.size() > 0
}

// ids gives an Idempotency-Key its due only for content that was seen, or that
// nobody read.
func (u *upload) ids(answer http.Header, usage quota.Usage) (event, replay string) {
	id := u.identity
	switch {
	case u.declared == nil && u.read == 0 && u.length != 0 && !u.taken && !u.whole:
		return id.replayID(answer), ""
	case u.read == 0 && (u.taken || u.whole && u.length != 0), u.read > 0 && u.read < u.size():
		id.body = id.form
	}
	return id.eventID(answer, usage), id.replayID(answer)
}

// lockAndLog is log for a caller that does not hold u.mu.
func (u *upload) lockAndLog(level slog.Level, message string, answer outcome) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.log(level, message, answer)
}

func (u *upload) log(level slog.Level, message string, answer outcome) {
	u.m.opts.Logger.Log(u.ctx, level, message, "user", u.user, "status", answer.status, "read", u.size(), "length", u.length)
}
