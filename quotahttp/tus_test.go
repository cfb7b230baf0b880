package quotahttp_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

// The tests with the real tusd are in examples/tus.

var pieceHeader = []string{"Tus-Resumable", "1.0.0", "Upload-Offset", "0", "Content-Type", "application/offset+octet-stream"}

func TestTusHeadersMakeNoOtherHandlerCheaper(t *testing.T) {
	s := serve(t, setup{limits: []quota.Limit{quota.MaxFiles(1)}})
	for _, want := range []int{http.StatusCreated, http.StatusTooManyRequests} {
		assert.Equal(t, want, s.send(http.MethodPatch, "/", sized(10), "Tus-Resumable", "1.0.0", "Upload-Offset", "0").status)
	}
	s.settled(1, 10)
}

func TestOtherWaysToSpeakTus(t *testing.T) {
	const draft = "Upload-Draft-Interop-Version"
	for name, c := range map[string]struct {
		method       string
		header       []string
		size, status int
		fromTus      bool
		want         quota.Usage
	}{
		"a delete by POST":                {http.MethodPost, []string{"Tus-Resumable", "1.0.0", "X-HTTP-Method-Override", "DELETE"}, 0, 204, true, quota.Usage{}},
		"a draft's piece":                 {http.MethodPatch, []string{draft, "6", "Upload-Offset", "0"}, 10, 204, true, quota.Usage{Bytes: 10}},
		"a draft's piece that fails":      {http.MethodPatch, []string{draft, "6", "Upload-Offset", "0"}, 10, 502, false, quota.Usage{Bytes: 10}},
		"a draft's creation that fails":   {http.MethodPost, []string{draft, "6"}, 10, 400, true, quota.Usage{Files: 1, Bytes: 10}},
		"an offer that a handler ignores": {http.MethodPost, []string{draft, "6"}, 10, 400, false, quota.Usage{}},
	} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, setup{handler: func(w http.ResponseWriter, r *http.Request) {
				if swallow(r); c.fromTus {
					w.Header().Set("Tus-Resumable", "1.0.0")
				}
				w.WriteHeader(c.status)
			}})
			s.send(c.method, "/", sized(c.size), c.header...)
			s.settled(c.want.Files, c.want.Bytes)
		})
	}
}

func TestPiecesNeedNoFileBehindAProxy(t *testing.T) {
	s := serve(t, setup{
		limits: []quota.Limit{quota.MaxFiles(1), quota.MaxBytes(25)},
		handler: proxyTo(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Tus-Resumable", "1.0.0")
			accept(w, r)
		}),
	})
	require.Equal(t, http.StatusCreated, s.post(nil, "Tus-Resumable", "1.0.0", "Upload-Length", "25").status)
	assert.Equal(t, http.StatusCreated, s.send(http.MethodPatch, "/", sized(10), pieceHeader...).status)
	assert.Equal(t, http.StatusCreated, s.post(chunked(10), append(pieceHeader, "X-HTTP-Method-Override", "PATCH")...).status)
	assert.Equal(t, http.StatusTooManyRequests, s.send(http.MethodPatch, "/", sized(10), pieceHeader...).status)
	assert.Equal(t, http.StatusCreated, s.post(nil, "Tus-Resumable", "1.0.0", "X-HTTP-Method-Override", "DELETE").status)
	s.settled(1, 20)
}

func TestAFalsePieceIsAFileAndWorksOnceADay(t *testing.T) {
	s := serve(t, setup{limits: []quota.Limit{quota.MaxFiles(1)}})
	for range 2 {
		require.Equal(t, http.StatusCreated, s.post(sized(10)).status)
		assert.Equal(t, http.StatusCreated, s.send(http.MethodPatch, "/", sized(10), pieceHeader...).status)
		assert.Equal(t, http.StatusTooManyRequests, s.send(http.MethodPatch, "/", sized(10), pieceHeader...).status)
		s.settled(2, 20)
		s.clock.Advance(24 * time.Hour)
	}
	assert.Contains(t, s.log.String(), "does not speak tus")
}

func TestEveryRefusalOfATusRequestNamesTheVersion(t *testing.T) {
	s := serve(t, setup{limits: []quota.Limit{quota.MaxBytes(5)}})
	for want, got := range map[int]answer{
		http.StatusUnauthorized:          s.post(nil, "Tus-Resumable", "1.0.0", "User", "stranger"),
		http.StatusRequestEntityTooLarge: s.send(http.MethodPatch, "/", chunked(10), pieceHeader...),
	} {
		assert.Equal(t, want, got.status)
		assert.Equal(t, "1.0.0", got.header.Get("Tus-Resumable"))
	}
	assert.Empty(t, s.post(sized(10)).header.Get("Tus-Resumable"))
}
