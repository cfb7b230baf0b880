package quotahttp

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/quota/quota"
)

// If these changed, an upload that is sent again across an upgrade would count twice.
func TestIDsOfVersion1(t *testing.T) {
	r := httptest.NewRequest(http.MethodPut, "http://files.example/cat.jpg?v=2", nil)
	r.Header.Set("Idempotency-Key", "k")
	upload, answer := identify(r), http.Header{"Location": {"/files/1"}, "Etag": {`"e"`}}
	upload.body.add([]byte("cat"))
	upload.answer.add([]byte("stored"))
	usage := quota.Usage{Files: 1, Bytes: 3}

	assert.Equal(t, "http:S3B1Xdsn2un2c6Q0zs0_iLpvZlO7Q71jl127j4vPnr0", upload.eventID(answer, usage))
	assert.Equal(t, "http:iMswbdsWGY5BontBu9Pbs47aYXD90JRtkOXrYW6XDoM", upload.replayID(answer))
	assert.Equal(t, "http:ZaQU1EHEhjj3rhUBcVk9MKLJ9u5VEbiA4qSCk1oUYGU", identity{declared: "album"}.eventID(answer, usage))
}
