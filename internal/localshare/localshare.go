// Package localshare keeps the shares of a counter as one value, for the stores
// that run in this process and can change it together with the counter.
package localshare

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/quota/quota"
)

// A Record is the shares of one counter.
type Record struct {
	Shares      []quota.Share
	Corrections int64
}

var errDamaged = fmt.Errorf("%w: the shares of a counter cannot be read", quota.ErrCorrupt)

// Decode reads what Encode wrote, or nothing as an empty record.
func Decode(key quota.Key, b []byte) (r Record, err error) {
	next := func() int64 {
		n, width := binary.Varint(b)
		if width <= 0 {
			b, err = nil, errDamaged
		}
		b = b[max(width, 0):]
		return n
	}
	if len(b) > 0 {
		r.Corrections = next()
	}
	for len(b) > 0 {
		s := quota.Share{Key: key, Usage: quota.Usage{Files: next(), Bytes: next()}, Corrections: next(), Unsure: next() != 0}
		size := next()
		if size < 0 || size > int64(len(b)) {
			return Record{}, errDamaged
		}
		s.Source, b = string(b[:size]), b[size:]
		r.Shares = append(r.Shares, s)
	}
	return r, err
}

// Encode returns nil for an empty record.
func (r Record) Encode() []byte {
	if len(r.Shares) == 0 && r.Corrections == 0 {
		return nil
	}
	b := binary.AppendVarint(nil, r.Corrections)
	for _, s := range r.Shares {
		var unknown int64
		if s.Unsure {
			unknown = 1
		}
		for _, n := range []int64{s.Files, s.Bytes, s.Corrections, unknown, int64(len(s.Source))} {
			b = binary.AppendVarint(b, n)
		}
		b = append(b, s.Source...)
	}
	return b
}

// Put replaces a share, or removes it if it is empty.
func (r *Record) Put(s quota.Share) {
	r.Shares = slices.DeleteFunc(r.Shares, func(old quota.Share) bool { return old.Source == s.Source })
	if s != (quota.Share{Key: s.Key, Source: s.Source}) {
		r.Shares = append(r.Shares, s)
	}
}

// Add makes the share's part of a change.
func (r *Record) Add(c quota.ShareChange) (err error) {
	s := quota.Share{Key: c.Key, Source: c.Source}
	if i := slices.IndexFunc(r.Shares, func(s quota.Share) bool { return s.Source == c.Source }); i >= 0 {
		s = r.Shares[i]
	}
	if s.Usage, err = s.Add(c.Share); err == nil {
		r.Put(s)
	}
	return err
}

// PutRecord changes records as [quota.ShareStore.PutRecord] says.
func PutRecord(records map[string]string, name, value string, replace bool) {
	if value == "" {
		delete(records, name)
	} else if replace || records[name] == "" {
		records[name] = value
	}
}
