package quotahttp

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"hash"
	"io"
	"maps"
	"mime/multipart"
	"net/http"
	"slices"

	"github.com/quota/quota"
)

// An identity decides which uploads are the same one. The client chooses the
// Idempotency-Key, so the key alone would let it send anything for free.
type identity struct {
	declared     string
	within       string // the users of the middlewares inside this one
	request      string // empty without a key
	body, answer digest
	form         digest // of a form that was parsed before the middleware
}

// A digest with no hash costs nothing.
type digest struct{ hash hash.Hash }

func (d digest) add(p []byte) {
	if d.hash != nil {
		d.hash.Write(p)
	}
}

func identify(r *http.Request) identity {
	key := r.Header.Get("Idempotency-Key")
	if key == "" {
		return identity{}
	}
	return identity{
		request: fmt.Sprintf("%q %q %q %q", key, r.Method, r.Host, r.URL.RequestURI()),
		body:    digest{sha256.New()},
		answer:  digest{sha256.New()},
	}
}

// digestForm returns no hash if a file of r's parsed form cannot be read.
func digestForm(r *http.Request) digest {
	sum := sha256.New()
	fmt.Fprintf(sum, "%q", r.PostForm.Encode())
	files := cmp.Or(r.MultipartForm, &multipart.Form{}).File
	for _, field := range slices.Sorted(maps.Keys(files)) {
		for _, header := range files[field] {
			fmt.Fprintf(sum, "%q %q %d ", field, header.Filename, header.Size)
			file, err := header.Open()
			if err != nil {
				return digest{}
			}
			_, err = io.Copy(sum, file)
			if file.Close(); err != nil {
				return digest{}
			}
		}
	}
	return digest{sum}
}

// eventID is empty for an upload that is like no other. Declared ids are each
// user's own, so a team must not take two members' for the same.
func (i identity) eventID(answer http.Header, usage quota.Usage) string {
	switch {
	case i.declared != "":
		return idOf(fmt.Sprintf("declared %q%s", i.declared, i.within))
	case i.body.hash != nil:
		return idOf(fmt.Sprintf("%s %x %d %d", i.replayID(answer), i.body.hash.Sum(nil), usage.Files, usage.Bytes))
	}
	return ""
}

// replayID stands for the same request and answer with the body left unread,
// as by a handler that remembers the key. It is empty without a key.
func (i identity) replayID(answer http.Header) string {
	if i.request == "" {
		return ""
	}
	return idOf(fmt.Sprintf("%s %q %q %x", i.request, answer.Get("Location"), answer.Get("ETag"), i.answer.hash.Sum(nil)))
}

func idOf(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "http:" + base64.RawURLEncoding.EncodeToString(sum[:])
}
