package quotaapi

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/web/strictjson"
)

const (
	maxEvents = 1000
	// These are usual lengths in JSON, for sizing buffers.
	eventBytes, resultBytes = 48, 72
)

var (
	batchFields = strictjson.Fields{Required: []string{"events"}}
	eventFields = strictjson.Fields{Required: []string{"user", "files", "bytes"}, Optional: []string{"id", "time"}}
)

func (h *handler) applyEvents(ctx context.Context, c call) ([]byte, error) {
	events, err := readEvents(c.body)
	if err != nil {
		return nil, err
	}
	results, err := h.client.Apply(ctx, events)
	// In an outage, a client that looks only at the status must not take its events for counted.
	if err != nil && allUnavailable(results) {
		return nil, results[0].Err
	}

	answer := make([]byte, 0, (1+len(results))*resultBytes)
	answer = append(answer, `{"results":[`...)
	failed := 0
	for i, result := range results {
		if i > 0 {
			answer = append(answer, ',')
		}
		if result.Err == nil {
			answer = appendCounted(answer, result)
			continue
		}
		failed++
		h.logUnknown(ctx, events[i].User, events[i].ID, events[i].Delta, result.Err)
		answer = h.appendFailed(ctx, answer, result.Err)
	}
	answer = append(answer, `],"failed":`...)
	answer = strconv.AppendInt(answer, int64(failed), 10)
	return append(answer, '}'), nil
}

func allUnavailable(results []quota.Result) bool {
	return !slices.ContainsFunc(results, func(r quota.Result) bool { return r.Err == nil || failureOf(r.Err) != errUnavailable })
}

// appendCounted does without encoding/json, which would take as long as the counting.
func appendCounted(answer []byte, result quota.Result) []byte {
	if result.Duplicate {
		answer = append(answer, `{"outcome":"duplicate"`...)
	} else {
		answer = append(answer, `{"outcome":"counted"`...)
	}
	answer = append(answer, `,"total":{"files":`...)
	answer = strconv.AppendInt(answer, result.Total.Files, 10)
	answer = append(answer, `,"bytes":`...)
	answer = strconv.AppendInt(answer, result.Total.Bytes, 10)
	return append(answer, "}}"...)
}

func (h *handler) appendFailed(ctx context.Context, answer []byte, err error) []byte {
	if errors.Is(err, quota.ErrOutcomeUnknown) {
		answer = append(answer, `{"outcome":"unknown","error":`...)
	} else {
		answer = append(answer, `{"outcome":"not_counted","error":`...)
		err = blameClient(err)
	}
	answer = append(answer, bytes.TrimSpace(h.explain(ctx, err).JSON())...)
	return append(answer, '}')
}

// readEvents refuses the whole batch for one event that it cannot read.
func readEvents(body []byte) ([]quota.Event, error) {
	events := make([]quota.Event, 0, min(len(body)/eventBytes, maxEvents)+1)
	err := readObject(body, batchFields, func(r *strictjson.Reader, _ string) error {
		return r.Array(func() error {
			events = append(events, quota.Event{})
			if len(events) > maxEvents {
				return strictjson.Errorf("is one too many")
			}
			return readEvent(r, &events[len(events)-1])
		})
	})
	if len(events) > maxEvents {
		return nil, tooLargef("the batch has more than %d events", maxEvents)
	}
	return events, err
}

func readEvent(r *strictjson.Reader, event *quota.Event) error {
	return r.Object(eventFields, func(name string) (err error) {
		switch name {
		case "user":
			event.User, err = r.Text()
		case "files":
			event.Delta.Files, err = r.Int()
		case "bytes":
			event.Delta.Bytes, err = r.Int()
		case "id":
			event.ID, err = readEventID(r)
		case "time":
			event.At, err = readTime(r)
		}
		return err
	})
}

// readEventID refuses an empty id, whose sender believes that a repeat is safe.
func readEventID(r *strictjson.Reader) (string, error) {
	id, err := r.Text()
	if err == nil && id == "" {
		return "", strictjson.Errorf("is empty; leave it out for an event that has none")
	}
	return id, err
}

func readTime(r *strictjson.Reader) (time.Time, error) {
	text, _ := r.Text() // an empty text is no time either
	at, err := time.Parse(time.RFC3339, strings.ToUpper(text))
	if err != nil {
		return at, strictjson.Errorf(`must be a time with its offset, such as "2026-03-01T12:00:00Z"`)
	}
	return at, nil
}
