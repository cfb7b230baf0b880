package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"mime/multipart"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/exampletest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// A visitor is a user of a running service.
type visitor struct {
	*testing.T
	url, name string
	stop      func()
}

// limited has no daily limit that binds, so that midnight changes no test.
func limited(t *testing.T, redisURL string) config {
	return config{dir: t.TempDir(), redisURL: redisURL, dayFiles: 1000, dayBytes: 1 << 20, monthlyBytes: 10_000}
}

func start(t *testing.T, c config) visitor {
	url, stop := exampletest.Start(t, func(ctx context.Context, stdout io.Writer) error { return run(ctx, c, stdout) })
	return visitor{t, url, "ada", stop}
}

func (v visitor) as(name string) visitor {
	v.name = name
	return v
}

// expect takes header names and values in turn.
func (v visitor) expect(status int, method, path string, body io.Reader, header ...string) string {
	v.Helper()
	answer := exampletest.Send(v.T, http.DefaultClient, method, v.url+path, body, append(header, "X-User", v.name)...)
	require.Equal(v, status, answer.Status, answer.Body)
	return answer.Body
}

func (v visitor) upload(body io.Reader, header ...string) (files []file) {
	v.Helper()
	require.NoError(v, json.Unmarshal([]byte(v.expect(http.StatusCreated, "POST", "/files", body, header...)), &files))
	return files
}

func (v visitor) report() (report usageReport) {
	require.NoError(v, json.Unmarshal([]byte(v.expect(http.StatusOK, "GET", "/usage", nil)), &report))
	return report
}

func (v visitor) awaitHeld(bytes int64) {
	servertest.Await(v, "the room held to change", func() error {
		if held := v.report().Limits[2].Held; held != bytes {
			return fmt.Errorf("%d bytes are held", held)
		}
		return nil
	})
}

// has checks that the counters and the disk both hold this much.
func (v visitor) has(files, bytes int64) {
	v.Helper()
	var counted quota.Usage
	report := v.report()
	require.Len(v, report.Days, 30)
	for _, day := range report.Days {
		counted = quota.Usage{Files: counted.Files + day.Files, Bytes: counted.Bytes + day.Bytes}
	}
	var stored []file
	require.NoError(v, json.Unmarshal([]byte(v.expect(http.StatusOK, "GET", "/files", nil)), &stored))
	assert.Equal(v, quota.Usage{Files: files, Bytes: bytes}, counted)
	assert.Equal(v, counted, usageOf(stored))
	assert.Zero(v, report.Limits[2].Held)
}

func form(t *testing.T, contents ...string) (body *bytes.Buffer, contentType string) {
	body = new(bytes.Buffer)
	w := multipart.NewWriter(body)
	require.NoError(t, w.WriteField("album", "holiday"))
	for _, content := range contents {
		part, err := w.CreateFormFile("file", "cat.jpg")
		require.NoError(t, err)
		fmt.Fprint(part, content)
	}
	require.NoError(t, w.Close())
	return body, w.FormDataContentType()
}

func chunked(size int) io.Reader { return io.MultiReader(bytes.NewReader(make([]byte, size))) }

func TestOnLevelDB(t *testing.T) { testService(t, limited(t, "")) }

func TestOnRedis(t *testing.T) {
	server := redistest.Start(t)
	login := server.Restricted()
	testService(t, limited(t, fmt.Sprintf("redis://%s:%s@%s", login.Username, login.Password, login.Addr)))
}

func testService(t *testing.T, c config) {
	ada := start(t, c)
	for name, story := range map[string]func(visitor){
		"plain": plainUpload, "multipart": multipartUpload, "chunked": chunkedUpload, "aborted": abortedUpload, "retried": retriedUpload,
	} {
		t.Run(name, func(t *testing.T) { story(visitor{T: t, url: ada.url, name: name}) })
	}
	metrics := ada.expect(http.StatusOK, "GET", "/metrics", nil)
	assert.Contains(t, metrics, `quota_refusals_total{shadow="false",unit="bytes"} 2`)
	assert.Equal(t, c.redisURL == "", strings.Contains(metrics, "quota_batch_size_count 0"))

	ada.stop()
	left, err := os.ReadDir(filepath.Join(c.dir, "scratch"))
	require.NoError(t, err)
	assert.Empty(t, left)
	start(t, c).as("chunked").has(2, 10_000)
}

func plainUpload(v visitor) {
	path := "/files/" + v.upload(strings.NewReader("a cat"))[0].ID
	v.has(1, 5)
	assert.Equal(v, "a cat", v.expect(http.StatusOK, "GET", path, nil))
	for _, method := range []string{"GET", "DELETE"} {
		v.as("grace").expect(http.StatusNotFound, method, path, nil)
		v.as("").expect(http.StatusUnauthorized, method, path, nil)
		v.expect(http.StatusNotFound, method, "/files/cat.jpg", nil)
	}
	v.expect(http.StatusNoContent, "DELETE", path, nil)
	v.expect(http.StatusNotFound, "DELETE", path, nil)
	v.has(0, 0)
}

func multipartUpload(v visitor) {
	body, contentType := form(v.T, "a cat", "a cat", "two dogs")
	files := v.upload(body, "Content-Type", contentType)
	assert.Equal(v, "two dogs", v.expect(http.StatusOK, "GET", "/files/"+files[2].ID, nil))

	body, contentType = form(v.T)
	v.expect(http.StatusBadRequest, "POST", "/files", body, "Content-Type", contentType)
	body, contentType = form(v.T, "a cat", "cut short")
	body.Truncate(body.Len() - 70)
	v.expect(http.StatusBadRequest, "POST", "/files", body, "Content-Type", contentType)
	v.has(3, 18)
}

func chunkedUpload(v visitor) {
	v.upload(chunked(9000))
	v.expect(http.StatusTooManyRequests, "POST", "/files", chunked(1001))
	v.expect(http.StatusRequestEntityTooLarge, "POST", "/files", bytes.NewReader(make([]byte, 10_001)))
	v.upload(chunked(1000))
	v.has(2, 10_000)
}

func abortedUpload(v visitor) {
	conn, err := net.Dial("tcp", strings.TrimPrefix(v.url, "http://"))
	require.NoError(v, err)
	defer conn.Close()
	fmt.Fprintf(conn, "POST /files HTTP/1.1\r\nHost: localhost\r\nX-User: %s\r\nContent-Length: 8000\r\n\r\nthe beginning", v.name)
	v.awaitHeld(8000)
	conn.Close()
	v.awaitHeld(0)
	v.has(0, 0)
}

func retriedUpload(v visitor) {
	send := func(content string) string {
		body, contentType := form(v.T, content) // with a new boundary each time
		return v.upload(body, "Content-Type", contentType, "Idempotency-Key", "k")[0].ID
	}
	id := send("a cat")
	assert.Equal(v, id, send("a cat"))
	v.has(1, 5)
	send("a dog")
	v.has(2, 10)
	v.expect(http.StatusNoContent, "DELETE", "/files/"+id, nil)
	send("a cat")
	v.has(2, 10)
}

func TestARetryAtTheLimitIsAnswered(t *testing.T) {
	ada := start(t, limited(t, ""))
	send := func(status int, content string) {
		body, contentType := form(t, strings.Repeat(content, 10_000))
		ada.expect(status, "POST", "/files", body, "Content-Type", contentType, "Idempotency-Key", "k")
	}
	send(http.StatusCreated, "a")
	send(http.StatusCreated, "a")
	send(http.StatusTooManyRequests, "b")
	ada.has(1, 10_000)
}

func TestFormWithTooManyFilesStoresNone(t *testing.T) {
	c := limited(t, "")
	c.dayFiles = 2
	ada := start(t, c)
	body, contentType := form(t, "a", "b", "c")
	assert.Contains(t, ada.expect(http.StatusRequestEntityTooLarge, "POST", "/files", body, "Content-Type", contentType), "2 files a day")
	ada.has(0, 0)
}

func TestFileStaysIfItsDeleteCannotCount(t *testing.T) {
	d := disk(t.TempDir())
	b, err := d.newBatch("ada", "")
	require.NoError(t, err)
	require.NoError(t, b.add(strings.NewReader("a cat")))
	added, err := b.publish()
	require.NoError(t, err)

	require.ErrorIs(t, d.remove("ada", added[0].ID, func(int64) error { return quota.ErrUnavailable }), quota.ErrUnavailable)
	kept, err := d.list("ada")
	require.NoError(t, err)
	assert.Equal(t, added, kept)
}

func TestBadURLShowsNoPassword(t *testing.T) {
	err := run(t.Context(), limited(t, "redis://:s3cret@127.0.0.1:port"), io.Discard)
	require.Error(t, err)
	assert.NotContains(t, err.Error(), "s3cret")
}

func TestLimitsFollowTheFile(t *testing.T) {
	shipped, err := os.ReadFile("limits.yaml")
	require.NoError(t, err)
	c := limited(t, "")
	c.limitsPath = filepath.Join(c.dir, "limits.yaml")
	require.ErrorIs(t, run(t.Context(), c, io.Discard), os.ErrNotExist)
	require.NoError(t, os.WriteFile(c.limitsPath, shipped, 0o600))
	ada := start(t, c)
	ada.as("42").upload(strings.NewReader("a cat"))
	assert.Contains(t, ada.expect(http.StatusOK, "GET", "/admin?user=42", nil), "1 TiB/month")

	require.NoError(t, os.WriteFile(c.limitsPath, append(shipped, "  ada: [4 bytes/day]\n"...), 0o600))
	servertest.Await(t, "the new limit", func() error {
		if limits := ada.report().Limits; len(limits) != 1 {
			return fmt.Errorf("the limits are %v", limits)
		}
		return nil
	})
	ada.expect(http.StatusRequestEntityTooLarge, "POST", "/files", strings.NewReader("a cat"))
}
