package ingest

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/internal/text"
)

// A Message is one JSON row or change event from a queue.
type Message struct {
	// Source names the message, and no other, each time that it is delivered, as
	// "uploads/3@1200" would. A row without an id gets one from it.
	Source string
	// Value is empty for a tombstone.
	Value []byte
}

// A Delivery is a Message with what else its queue knows, all of which is optional.
type Delivery struct {
	Message
	// Sent is when the queue got the message.
	Sent time.Time
	// KeyChange marks the delete or the insert that Debezium makes of an update to a
	// primary key. They have the header __debezium.newkey or __debezium.oldkey.
	KeyChange bool
	// Signs is updated with what the message shows.
	Signs *Signs
}

// Messages counts what a queue delivered. Once it returns nil, each message has
// been counted, skipped or given to [Options.OnReject], and can be acknowledged.
// It waits for a store that is down until ctx ends. A message which shows that the
// others are being misread is an error, and none of the call's messages counts.
//
// Ids are remembered for the client's [quota.Options.IDWindow].
func (in *Ingester) Messages(ctx context.Context, messages []Message) error {
	deliveries := make([]Delivery, len(messages))
	for i, m := range messages {
		deliveries[i].Message = m
	}
	g, err := in.decodeAll(ctx, deliveries)
	if err != nil {
		return err
	}
	return (&sender{Ingester: in, write: in.client.ApplySplit}).count(ctx, g)
}

// Stage and Flush are Messages in two steps, for a consumer with a backlog. Stage keeps
// only the events of some messages, so that many more can share the writes to a counter.
// It reports whether it is time to flush. After an error, nothing is staged.
//
// An event that the store refuses, or leaves unknown, has its [Reject.Text] only if it
// was among the first few thousand that were staged.
func (in *Ingester) Stage(ctx context.Context, messages []Delivery) (full bool, err error) {
	if err := in.beginConsuming(ctx); err != nil {
		return false, err
	}
	if in.staged == nil {
		in.staged = in.newGroup(fileEvents)
		in.staged.dropsText = true
	}
	if err := in.decodeInto(in.staged, messages); err != nil {
		in.staged.reset()
		return false, err
	}
	return in.staged.full(), nil
}

// Flush counts what was staged. Once it returns nil, those messages can be acknowledged.
func (in *Ingester) Flush(ctx context.Context) error {
	if in.staged == nil {
		return nil
	}
	defer in.staged.reset()
	return (&sender{Ingester: in, write: in.client.ApplySplit}).count(ctx, in.staged)
}

func (in *Ingester) decodeAll(ctx context.Context, messages []Delivery) (*group, error) {
	if err := in.beginConsuming(ctx); err != nil {
		return nil, err
	}
	g := in.newGroup(len(messages))
	return g, in.decodeInto(g, messages)
}

func (in *Ingester) decodeInto(g *group, messages []Delivery) error {
	b := &in.decoded
	defer func() {
		in.decoder.delivery = Delivery{}
		b.reset()
	}()
	for _, m := range messages {
		r := record{source: m.Source, text: string(m.Value)}
		b.begin(r)
		in.decoder.delivery = m
		var err error
		if strings.TrimSpace(r.text) == "" {
			err = in.decoder.tombstone(b)
		} else {
			err = in.decoder.decode(b, in.decoder.parse(r), "")
		}
		if errors.Is(err, errSecondTable) || errors.Is(err, table.ErrContradiction) {
			return errors.New(b.reject(err).String())
		}
		if err != nil {
			b.rejects = append(b.rejects, b.reject(err))
		}
		if b.full() {
			g.add(b)
			b.reset()
		}
	}
	g.add(b)
	in.logNotes(slog.LevelInfo, "quota: assumed", in.reading.Notes.Assumptions())
	in.logNotes(slog.LevelWarn, "quota: check the input", in.reading.Notes.Warnings())
	return nil
}

func (in *Ingester) beginConsuming(ctx context.Context) error {
	if in.consuming {
		return nil
	}
	backoff := storeBackoff
	err := in.chooseFinder(ctx)
	if errors.Is(err, quota.ErrUnavailable) {
		in.opts.Logger.Warn("quota: waiting for the store", "error", err)
	}
	for errors.Is(err, quota.ErrUnavailable) {
		if !backoff.Wait(ctx) {
			return stoppedWaiting(ctx)
		}
		err = in.chooseFinder(ctx)
	}
	in.consuming = err == nil
	return err
}

// Table returns the first table whose changes counted, or "". A consumer keeps it
// with its offsets, for [Ingester.ExpectTable].
func (in *Ingester) Table() string { return in.decoder.firstTable }

// ExpectTable takes what Table returned in an earlier run on the same queue.
// Without [Options.Tables], any other table is then an error, as it was in that run.
func (in *Ingester) ExpectTable(name string) error { return in.decoder.expectTable(name) }

// Options returns those that the Ingester was made with.
func (in *Ingester) Options() Options { return in.opts }

// Client returns the client that the Ingester counts with.
func (in *Ingester) Client() *quota.Client { return in.client }

// A Loss is messages that a queue dropped before they were read, or whose counts the
// store has lost and cannot get again.
type Loss struct {
	// Messages is zero if their number is not known.
	Messages int64 `json:"messages"`
	// From and To are the days on which they can have been sent. From is zero if
	// it is not known.
	From quota.Day `json:"from,omitzero"`
	To   quota.Day `json:"to"`
	// InStore says that the store has lost some or all of them.
	InStore bool `json:"in_store,omitempty"`
}

func (l *Loss) Error() string {
	what, days := "messages", "--from "+l.From.String()+" --to "+l.To.String()
	if l.Messages > 0 {
		what = "up to " + text.Plural(l.Messages, "message")
	}
	if l.From.IsZero() {
		days = "every day --to " + l.To.String()
	}
	if l.InStore {
		return "the store may lack the counts of " + what + ", which cannot be counted again: reconcile " + days
	}
	return "the queue lost " + what + " that had not been counted: reconcile " + days
}

// ReportLoss adds to [Summary.Lost] the messages that were sent between two times,
// of which the first may be zero. It logs an error if that adds a day to reconcile.
func (in *Ingester) ReportLoss(cause string, messages int64, from, to time.Time) {
	in.addLoss(Loss{Messages: messages}, cause, from, to)
}

// ReportStoreLoss is ReportLoss for messages that had counted.
func (in *Ingester) ReportStoreLoss(cause string, messages int64, from, to time.Time) {
	in.addLoss(Loss{Messages: messages, InStore: true}, cause, from, to)
}

func (in *Ingester) addLoss(loss Loss, cause string, from, to time.Time) {
	loss.To = quota.DayOf(to.In(in.reading.Location))
	if !from.IsZero() {
		loss.From = quota.DayOf(from.In(in.reading.Location))
	}
	if loss.From.After(loss.To) { // Producers' clocks differ.
		loss.From, loss.To = loss.To, loss.From
	}
	in.mu.Lock()
	earlier := in.totals.Lost
	if earlier != nil {
		loss.Messages += earlier.Messages
		loss.InStore = loss.InStore || earlier.InStore
		if earlier.From.IsZero() || !loss.From.IsZero() && earlier.From.Before(loss.From) {
			loss.From = earlier.From
		}
		if earlier.To.After(loss.To) {
			loss.To = earlier.To
		}
	}
	in.totals.Lost = &loss
	in.mu.Unlock()
	if earlier == nil || earlier.From != loss.From || earlier.To != loss.To {
		in.opts.Logger.Error("quota: "+loss.Error(), "cause", cause)
	}
}
