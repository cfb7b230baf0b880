package quotaweb

import (
	"context"
	"errors"
	"regexp"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

const day = 24 * time.Hour

func files(n int64) string { return text.Plural(n, "file") }

func exactBytes(n int64) string { return text.Plural(n, "byte") }

// roughly returns a length of time in its largest unit, rounded down.
func roughly(d time.Duration) string {
	switch {
	case d < 2*time.Minute:
		return text.Plural(int(max(d, 0)/time.Second), "second")
	case d < 2*time.Hour:
		return text.Plural(int(d/time.Minute), "minute")
	case d < 2*day:
		return text.Plural(int(d/time.Hour), "hour")
	}
	return text.Plural(int(d/day), "day")
}

// list joins words as "a, b and c".
func list(words []string) string {
	last := len(words) - 1
	if last < 1 {
		return strings.Join(words, "")
	}
	return strings.Join(words[:last], ", ") + " and " + words[last]
}

// wholeHours matches a duration as Go prints it.
var wholeHours = regexp.MustCompile(`\b\d+h0m0s\b`)

// cause words an error for a reader who does not know Go or Redis.
func cause(err error) string {
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return "The store did not answer in time. It may be down, overloaded or out of reach."
	case errors.Is(err, quota.ErrCorrupt):
		return "The store has a damaged counter or hold for this user. The command quota doctor says more."
	}
	message := strings.TrimPrefix(err.Error(), quota.ErrInvalid.Error()+": ")
	message = wholeHours.ReplaceAllStringFunc(message, func(printed string) string {
		d, _ := time.ParseDuration(printed) // what matches is valid, or too long to be a duration
		if d%day != 0 {
			return text.Plural(int(d/time.Hour), "hour")
		}
		return text.Plural(int(d/day), "day")
	})
	return sentence(text.Safe(message))
}

// sentence starts a message with a capital, and ends it with a full stop.
func sentence(message string) string {
	if message != "" && 'a' <= message[0] && message[0] <= 'z' {
		message = strings.ToUpper(message[:1]) + message[1:]
	}
	return strings.TrimSuffix(message, ".") + "."
}
