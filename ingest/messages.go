package ingest

import (
	"context"
	"errors"
	"strings"
)

// A Message is one JSON row or change event from a queue.
type Message struct {
	// Source names the message, and no other, each time that it is delivered, as
	// "uploads/3@1200" would. A row without an id gets one from it.
	Source string
	// Value is empty for a tombstone.
	Value []byte
}

// Messages counts what a queue delivered. Once it returns nil, each message has
// been counted, skipped or given to [Options.OnReject], and can be acknowledged.
// It waits for a store that is down until ctx ends.
//
// Ids are remembered for the client's [quota.Options.IDWindow].
func (in *Ingester) Messages(ctx context.Context, messages []Message) error {
	var b batch
	for _, m := range messages {
		b.begin(record{source: m.Source, text: string(m.Value)})
		id := ""
		if m.Source != "" {
			id = fingerprint{}.with(m.Source).id()
		}
		if strings.TrimSpace(b.current.text) == "" {
			b.skip(SkipTombstone)
		} else if err := in.decoder.decode(&b, id); errors.Is(err, errSecondTable) {
			return errors.New(b.current.reject(err).String())
		} else if err != nil {
			b.rejects = append(b.rejects, b.current.reject(err))
		}
	}
	return in.count(ctx, &b, in.client.Apply, 0)
}
