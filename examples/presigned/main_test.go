package main

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/leveldbstore"
)

const partBytes = 5 << 20

// A customer is one user of a service with the free tier.
type customer struct {
	*testing.T
	service *service
	clock   *clocktest.Clock
	user    string
}

func TestTheTotalEqualsTheBucket(t *testing.T) {
	s3 := startS3(t)
	for storeName, open := range map[string]func(*testing.T) quota.Store{
		"leveldb": func(t *testing.T) quota.Store {
			store, err := leveldbstore.Open(t.TempDir(), nil)
			require.NoError(t, err)
			return store
		},
		"redis": func(t *testing.T) quota.Store {
			return quotatest.RedisStore(t, redistest.Start(t).Client(), quota.RedisOptions{})
		},
	} {
		t.Run(storeName, func(t *testing.T) {
			clock, opts := clocktest.New(), freeTier(15e9, 100)
			opts.Now = clock.Now
			client, err := quota.New(open(t), opts)
			require.NoError(t, err)
			defer client.Close()
			require.NoError(t, client.Check(t.Context()))
			s := &service{quota: client, s3: s3, bucket: "files", partBytes: partBytes}

			for name, test := range map[string]func(customer){
				"oversize": oversize, "overwritten": overwritten, "deleted": deleted, "multipart": multipart,
				"abandoned": abandoned, "racing": racing, "limits": limits, "invalid": badRequests,
			} {
				t.Run(name, func(t *testing.T) { test(customer{t, s, clock, storeName + "-" + name}) })
			}
		})
	}
}

func oversize(c customer) {
	upload := c.begin("a", 60)
	c.put(http.StatusForbidden, upload.URLs[0], 61)
	c.finish(http.StatusConflict, upload)
	c.stores(0, 0)

	c.put(http.StatusOK, upload.URLs[0], 60)
	for range 2 {
		c.finish(http.StatusOK, upload)
		c.stores(1, 60)
	}
}

func overwritten(c customer) {
	const name = "my photos/../100% cat?.jpg"
	for _, size := range []int{500, 900, 0, 200} {
		c.upload(name, size)
		c.stores(1, int64(size))
	}
	c.upload("my photos", 7)
	c.stores(2, 207)
	assert.EqualValues(c, 5, c.usage()[1].Used, "each version is an upload")
}

func deleted(c customer) {
	c.upload("stays", 10)
	upload := c.upload("goes", 300)
	for range 2 {
		c.call(http.StatusOK, http.MethodDelete, "/files", url.Values{"name": {"goes"}})
		c.stores(1, 10)
	}
	assert.NotEqual(c, http.StatusOK, c.tryPut(upload.URLs[0], 300), "the URL has not expired, but its upload is over")
	c.finish(http.StatusNotFound, upload)
	c.stores(1, 10)
	assert.EqualValues(c, 2, c.usage()[1].Used, "a delete brings no more uploads")
}

func multipart(c customer) {
	upload := c.begin("film", 2*partBytes+5)
	require.Len(c, upload.URLs, 3)
	c.put(http.StatusOK, upload.URLs[2], 5)
	c.put(http.StatusOK, upload.URLs[0], partBytes)
	c.put(http.StatusForbidden, upload.URLs[1], 6)
	c.finish(http.StatusConflict, upload)
	c.stores(0, 0)

	c.put(http.StatusOK, upload.URLs[1], partBytes)
	c.finish(http.StatusOK, upload)
	c.stores(1, 2*partBytes+5)
}

func abandoned(c customer) {
	c.upload("whole", 5)
	c.begin("untouched", 100)
	half, whole := c.begin("half", partBytes+20), c.begin("whole", 3000)
	c.put(http.StatusOK, half.URLs[1], 20)
	c.put(http.StatusOK, whole.URLs[0], 3000)
	require.NoError(c, c.service.sweep(c.Context()))
	c.stores(1, 5)
	assert.EqualValues(c, partBytes+3120, c.usage()[0].Held, "the client may still come")

	c.clock.Advance(patience)
	require.NoError(c, c.service.sweep(c.Context()))
	c.stores(1, 3000)
	assert.Zero(c, c.usage()[0].Held)
	for left := range c.service.s3.ListIncompleteUploads(c.Context(), "files", c.user, true) {
		assert.Fail(c, "parts are left in the bucket", left.Key)
	}
	c.finish(http.StatusOK, whole)
	c.finish(http.StatusNotFound, half)
	c.stores(1, 3000)
}

// racing lets the calls fail, as S3 or the store may refuse one of two that are the same.
// The client then repeats its call.
func racing(c customer) {
	var uploads []ticket
	for size := 1; size <= 4; size++ {
		uploads = append(uploads, c.begin("same", size))
		c.put(http.StatusOK, uploads[size-1].URLs[0], size)
	}
	var calls sync.WaitGroup
	for _, upload := range append(uploads, uploads...) {
		calls.Go(func() { _ = c.service.finish(c.Context(), c.user, upload.Key) })
	}
	calls.Wait()
	for _, upload := range uploads {
		if err := c.service.finish(c.Context(), c.user, upload.Key); err != nil {
			require.ErrorIs(c, err, errNoUpload, "as a later version has replaced it")
		}
	}
	c.stores(1, 4)
}

func limits(c customer) {
	begin := func(status int, size int64) string {
		return c.call(status, http.MethodPost, "/uploads", url.Values{"name": {"more"}, "bytes": {strconv.FormatInt(size, 10)}})
	}
	c.upload("a", 1000)
	assert.Contains(c, begin(http.StatusRequestEntityTooLarge, 15e9-999), "only deleting makes room")
	c.call(http.StatusOK, http.MethodDelete, "/files", url.Values{"name": {"a"}})
	begin(http.StatusOK, 15e9)
	begin(http.StatusTooManyRequests, 1)
	for range 98 {
		begin(http.StatusOK, 0)
	}
	assert.Contains(c, begin(http.StatusTooManyRequests, 0), "100 files a day")
}

func badRequests(c customer) {
	for _, form := range []url.Values{{"name": {"a"}}, {"name": {"a"}, "bytes": {"-1"}}, {"bytes": {"1"}}} {
		c.call(http.StatusBadRequest, http.MethodPost, "/uploads", form)
	}
	upload := c.begin("a", 1)
	c.put(http.StatusOK, upload.URLs[0], 1)
	other := c
	other.user = "somebody-else"
	other.finish(http.StatusNotFound, upload)
	c.finish(http.StatusNotFound, ticket{Key: "nonsense"})
	c.stores(0, 0)
	c.finish(http.StatusOK, upload)
}

// stores checks both the bucket and the running total.
func (c customer) stores(files, bytes int64) {
	c.Helper()
	var inBucket quota.Usage
	for found := range c.service.s3.ListObjectsIter(c.Context(), "files", minio.ListObjectsOptions{Prefix: c.user + "/", Recursive: true}) {
		require.NoError(c, found.Err)
		inBucket.Files++
		inBucket.Bytes += found.Size
	}
	total, err := c.service.quota.Total(c.Context(), c.user)
	require.NoError(c, err)
	assert.Equal(c, quota.Usage{Files: files, Bytes: bytes}, inBucket, "the bucket")
	assert.Equal(c, inBucket, total, "the total")
}

func (c customer) call(status int, method, path string, form url.Values) string {
	c.Helper()
	r, w := httptest.NewRequest(method, path+"?"+form.Encode(), nil), httptest.NewRecorder()
	r.Header.Set("X-User", c.user)
	c.service.routes().ServeHTTP(w, r)
	require.Equal(c, status, w.Code, w.Body.String())
	return w.Body.String()
}

func (c customer) usage() (allowances []quota.Allowance) {
	require.NoError(c, json.Unmarshal([]byte(c.call(http.StatusOK, http.MethodGet, "/usage", nil)), &allowances))
	return allowances
}

func (c customer) begin(name string, size int) (upload ticket) {
	c.Helper()
	c.clock.Advance(time.Second)
	answer := c.call(http.StatusOK, http.MethodPost, "/uploads", url.Values{"name": {name}, "bytes": {strconv.Itoa(size)}})
	require.NoError(c, json.Unmarshal([]byte(answer), &upload))
	return upload
}

func (c customer) tryPut(address string, size int) (status int) {
	r, err := http.NewRequestWithContext(c.Context(), http.MethodPut, address, bytes.NewReader(make([]byte, size)))
	require.NoError(c, err)
	answer, err := http.DefaultClient.Do(r)
	require.NoError(c, err)
	defer answer.Body.Close()
	_, err = io.Copy(io.Discard, answer.Body)
	require.NoError(c, err)
	return answer.StatusCode
}

func (c customer) put(status int, address string, size int) {
	c.Helper()
	require.Equal(c, status, c.tryPut(address, size))
}

func (c customer) finish(status int, upload ticket) {
	c.Helper()
	c.call(status, http.MethodPost, "/uploaded", url.Values{"key": {upload.Key}})
}

func (c customer) upload(name string, size int) ticket {
	c.Helper()
	upload := c.begin(name, size)
	c.put(http.StatusOK, upload.URLs[0], size)
	c.finish(http.StatusOK, upload)
	return upload
}
