package quotaapi

import (
	"cmp"
	"context"
	"encoding/json"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/web/strictjson"
)

// maxLease is that of [quota.Client.ReserveAs].
const maxLease = 7 * 24 * time.Hour

// An amount needs both of its numbers. One that defaulted to zero would go uncounted
// in silence.
var (
	amountFields  = strictjson.Fields{Required: []string{"files", "bytes"}}
	reserveFields = strictjson.Fields{Required: amountFields.Required, Optional: []string{"lease"}}
	commitFields  = strictjson.Fields{Required: amountFields.Required, Optional: []string{"replaces"}}
)

func (h *handler) reserve(ctx context.Context, c call) ([]byte, error) {
	var (
		want  quota.Usage
		lease time.Duration
	)
	err := readObject(c.body, reserveFields, func(r *strictjson.Reader, name string) (err error) {
		if name == "lease" {
			lease, err = readLease(r)
			return err
		}
		return readAmount(r, name, &want)
	})
	if err := cmp.Or(h.checkUpload(c), err); err != nil {
		return nil, err
	}
	room, err := h.client.ReserveAs(ctx, c.user, c.id, want, lease)
	if err != nil {
		return nil, countedNothing(err)
	}
	return json.Marshal(struct {
		Until time.Time `json:"until"`
	}{room.Until()})
}

func (h *handler) commit(ctx context.Context, c call) ([]byte, error) {
	var actual, replaced quota.Usage
	err := readObject(c.body, commitFields, func(r *strictjson.Reader, name string) error {
		if name == "replaces" {
			return r.Object(amountFields, func(name string) error { return readAmount(r, name, &replaced) })
		}
		return readAmount(r, name, &actual)
	})
	if err := cmp.Or(h.checkUpload(c), err); err != nil {
		return nil, err
	}
	total, err := h.commitUpload(ctx, c.user, c.id, actual, replaced)
	if err != nil {
		return nil, err
	}
	return json.Marshal(struct {
		Total quota.Usage `json:"total"`
	}{total})
}

// commitUpload takes a zero replaced for a new file.
func (h *handler) commitUpload(ctx context.Context, user, id string, actual, replaced quota.Usage) (total quota.Usage, err error) {
	room, err := h.client.Resume(ctx, user, id)
	if err != nil {
		return total, countedNothing(err)
	}
	total, err = room.CommitReplacing(ctx, actual, replaced)
	delta, _ := actual.Sub(replaced) // neither is negative, so it fits
	h.logUnknown(ctx, user, id, delta, err)
	return total, err
}

func (h *handler) release(ctx context.Context, c call) ([]byte, error) {
	if err := h.checkUpload(c); err != nil {
		return nil, err
	}
	return nil, h.releaseUpload(ctx, c.user, c.id)
}

func (h *handler) releaseUpload(ctx context.Context, user, id string) error {
	room, err := h.client.Resume(ctx, user, id)
	if err == nil {
		err = room.Release(ctx)
	}
	return countedNothing(err)
}

func (h *handler) checkUpload(c call) error {
	if c.id == "" {
		return invalidf("the upload's id is empty")
	}
	return h.checkUser(c.user)
}

func (h *handler) checkUser(user string) error {
	return blameClient(quota.Key{User: user, Day: h.client.Today()}.Validate())
}

// readObject reads a body, and passes readField the name of each of its fields.
func readObject(body []byte, fields strictjson.Fields, readField func(r *strictjson.Reader, name string) error) error {
	r := strictjson.NewReader(body)
	err := r.Object(fields, func(name string) error { return readField(r, name) })
	if err := cmp.Or(err, r.End()); err != nil {
		return invalidf("%v", err)
	}
	return nil
}

// readAmount reads the field "files" or "bytes" of an upload.
func readAmount(r *strictjson.Reader, name string, amount *quota.Usage) error {
	n, err := r.Int()
	if n < 0 {
		return strictjson.Errorf("cannot be negative; count a delete as an event")
	}
	if name == "files" {
		amount.Files = n
	} else {
		amount.Bytes = n
	}
	return err
}

func readLease(r *strictjson.Reader) (time.Duration, error) {
	text, _ := r.Text() // an empty text is no duration either
	lease, err := time.ParseDuration(text)
	if err != nil || lease <= 0 || lease > maxLease {
		return 0, strictjson.Errorf(`must be a duration such as "90s" or "1h", above 0 and at most "168h"`)
	}
	return lease, nil
}
