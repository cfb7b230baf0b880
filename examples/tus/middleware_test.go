package main

// These test package quotahttp with the real tusd and gorilla/csrf, which only
// this module depends on.

import (
	"bytes"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/cookiejar"
	"testing"

	"github.com/gorilla/csrf"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tus/tusd/v2/pkg/filestore"
	tusd "github.com/tus/tusd/v2/pkg/handler"

	"github.com/quota/quota"
	"github.com/quota/quota/quotahttp"
)

func (s *site) limit(next http.Handler) http.Handler {
	user := func(r *http.Request) (string, error) { return r.Header.Get("X-User"), nil }
	limiter, err := quotahttp.New(s.quota, user, quotahttp.FailClosed, nil)
	require.NoError(s, err)
	s.Cleanup(limiter.Close)
	return limiter.Wrap(next)
}

func behindMiddleware(s *site) http.Handler {
	composer := tusd.NewStoreComposer()
	filestore.New(s.dir).UseIn(composer)
	handler, err := tusd.NewHandler(tusd.Config{BasePath: "/files/", StoreComposer: composer, EnableExperimentalProtocol: true})
	require.NoError(s, err)
	return s.limit(http.StripPrefix("/files/", handler))
}

func TestTusdBehindTheMiddleware(t *testing.T) {
	inBothProtocols(t, 40*mb, behindMiddleware, func(s *site) {
		first, second := s.create(http.StatusCreated, 30*mb), s.create(http.StatusCreated, 30*mb)
		s.sendInPieces(first)
		s.stands(2, 30*mb, 0)
		assert.Equal(s, http.StatusConflict, s.patch(second, 5, sized(10)))
		s.patch(second, 0, sized(11*mb)) // the refusal can overtake the body
		s.stands(2, 30*mb, 0)
	})
}

func TestTheLastFileThatTheLimitAllowsIsStored(t *testing.T) {
	inBothProtocols(t, 40*mb, behindMiddleware, func(s *site) {
		s.limits = append(s.limits, quota.MaxFiles(1))
		url := s.create(http.StatusCreated, 30*mb)
		s.sendInPieces(url)
		s.stands(1, 30*mb, 0)

		refusal := s.tus(http.MethodPost, s.URL+"/files/", nil, "Upload-Length", "1")
		assert.Equal(s, http.StatusTooManyRequests, refusal.Status)
		assert.Equal(s, "1.0.0", refusal.Header.Get("Tus-Resumable"))
		assert.Equal(s, http.StatusNoContent, s.tus(http.MethodPost, url, nil, "X-HTTP-Method-Override", "DELETE").Status)
	})
}

func TestPiecesInTheIETFDraftAreOneFile(t *testing.T) {
	inBothProtocols(t, 100, behindMiddleware, func(s *site) {
		s.limits = append(s.limits, quota.MaxFiles(1))
		draft := []string{"Upload-Draft-Interop-Version", "6", "Content-Type", "application/partial-upload"}
		created := s.send(http.MethodPost, s.URL+"/files/", sized(10), append(draft, "Upload-Complete", "?0")...)
		require.Equal(s, http.StatusCreated, created.Status, created.Body)
		piece := s.send(http.MethodPatch, created.Header.Get("Location"), sized(20), append(draft, "Upload-Complete", "?1", "Upload-Offset", "10")...)
		assert.Equal(s, http.StatusNoContent, piece.Status, piece.Body)
		s.stands(1, 30, 0)
	})
}

func TestBehindACSRFCheck(t *testing.T) {
	var stored int64
	handler := func(s *site) http.Handler {
		stored = 0
		return csrf.Protect(bytes.Repeat([]byte("k"), 32))(s.limit(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if file, header, err := r.FormFile("file"); err == nil {
				stored += header.Size
				file.Close()
			}
			fmt.Fprint(w, csrf.Token(r))
		})))
	}
	inBothProtocols(t, 10*mb, handler, func(s *site) {
		var err error
		s.Client().Jar, err = cookiejar.New(nil)
		require.NoError(s, err)

		var body bytes.Buffer
		form := multipart.NewWriter(&body)
		require.NoError(s, form.WriteField("gorilla.csrf.Token", s.send(http.MethodGet, s.URL, nil).Body))
		file, err := form.CreateFormFile("file", "cat.jpg")
		require.NoError(s, err)
		_, err = io.Copy(file, sized(8*mb))
		require.NoError(s, err)
		require.NoError(s, form.Close())

		for _, want := range []int{http.StatusOK, http.StatusTooManyRequests, http.StatusTooManyRequests} {
			answer := s.send(http.MethodPost, s.URL, bytes.NewReader(body.Bytes()), "Content-Type", form.FormDataContentType(), "Origin", s.URL)
			assert.Equal(s, want, answer.Status, answer.Body)
		}
		assert.EqualValues(s, 8*mb, stored)
		s.stands(1, int64(body.Len()), 0)
	})
}
