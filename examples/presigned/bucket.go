package main

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"time"
)

// A bucket stands in for object storage such as S3. A URL is signed for one
// key and size, and never overwrites, as with If-None-Match.
type bucket struct {
	dir    string
	secret []byte
}

type object struct {
	User, Key string
	Bytes     int64
}

func (b *bucket) presign(r *http.Request, o object, until time.Time) string {
	return ownURL(r, "/bucket", b.sign(o, "put", until.Unix()))
}

// ownURL does not use the Host header, which the client chooses.
func ownURL(r *http.Request, path string, query url.Values) string {
	return fmt.Sprintf("http://%s%s?%s", r.Context().Value(http.LocalAddrContextKey), path, query.Encode())
}

func (b *bucket) sign(o object, purpose string, until int64) url.Values {
	mac := hmac.New(sha256.New, b.secret)
	fmt.Fprintf(mac, "%s %q %q %d %d", purpose, o.User, o.Key, o.Bytes, until)
	return url.Values{
		"user": {o.User}, "key": {o.Key}, "bytes": {strconv.FormatInt(o.Bytes, 10)},
		"until": {strconv.FormatInt(until, 10)}, "signature": {fmt.Sprintf("%x", mac.Sum(nil))},
	}
}

func (b *bucket) verify(query url.Values, purpose string) (o object, ok bool) {
	size, _ := strconv.ParseInt(query.Get("bytes"), 10, 64) // a bad number fails the signature
	until, _ := strconv.ParseInt(query.Get("until"), 10, 64)
	o = object{query.Get("user"), query.Get("key"), size}
	want := b.sign(o, purpose, until).Get("signature")
	return o, hmac.Equal([]byte(want), []byte(query.Get("signature"))) && time.Now().Unix() <= until
}

func (b *bucket) put(w http.ResponseWriter, r *http.Request) {
	o, ok := b.verify(r.URL.Query(), "put")
	if !ok || r.ContentLength != o.Bytes {
		http.Error(w, "the URL has expired, or is not signed for a body of this size", http.StatusForbidden)
		return
	}
	// A repeat stores nothing and calls back again.
	if err := b.store(o, r.Body); err != nil && !errors.Is(err, fs.ErrExist) {
		slog.Error("an object was not stored", "error", err)
		http.Error(w, "the object was not stored", http.StatusInternalServerError)
		return
	}
	callback := ownURL(r, "/uploaded", b.sign(o, "uploaded", time.Now().Add(time.Hour).Unix()))
	if err := deliver(context.WithoutCancel(r.Context()), callback); err != nil {
		slog.Error("an object is not counted", "user", o.User, "key", o.Key, "bytes", o.Bytes, "error", err)
	}
}

func (b *bucket) store(o object, body io.Reader) error {
	if err := os.MkdirAll(b.dir, 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(b.dir, "partial-")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = io.Copy(f, body)
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	name := sha256.Sum256(fmt.Appendf(nil, "%q %q", o.User, o.Key))
	return os.Link(f.Name(), filepath.Join(b.dir, fmt.Sprintf("%x", name)))
}

// deliver calls back until that succeeds, for about a minute.
func deliver(ctx context.Context, callback string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, callback, nil)
	if err != nil {
		return err
	}
	for pause := time.Second; pause < time.Minute; pause *= 2 {
		if resp, err := http.DefaultClient.Do(req); err == nil {
			if resp.Body.Close(); resp.StatusCode == http.StatusOK {
				return nil
			}
		}
		time.Sleep(pause)
	}
	return errors.New("the callback kept failing")
}
