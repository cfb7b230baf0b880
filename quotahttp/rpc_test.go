package quotahttp_test

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/quota/quota"
)

// The tests with the real gRPC and Connect are in examples/frameworks.

func frame(flags byte, content string) string {
	return string(binary.BigEndian.AppendUint32([]byte{flags}, uint32(len(content)))) + content
}

func TestAStatusInTheBodyIsFoundWhereverTheWritesAreCut(t *testing.T) {
	const connect, web, text = "application/connect+proto", "application/grpc-web+proto", "application/grpc-web-text"
	failure := `{"error":{"code":"not_found"}}`
	messages := frame(0, "") + frame(0, frame(0x02, failure)) // the second only looks like an end
	inBase64 := func(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) }
	for name, tc := range map[string]struct {
		contentType, answer string
		counts, warns       bool
	}{
		"Connect succeeds":       {connect, messages + frame(0x02, `{"metadata":{"error":["none"]}}`), true, false},
		"Connect fails":          {connect, messages + frame(0x02, failure), false, false},
		"Connect fails in gzip":  {connect, messages + frame(0x03, gzipOf(failure)), false, false},
		"an unknown compression": {connect, messages + frame(0x03, "brotli"), true, true},
		"gRPC-Web succeeds":      {web, messages + frame(0x80, "grpc-status: 0\r\n"), true, false},
		"gRPC-Web fails":         {web, messages + frame(0x80, "grpc-message: no\r\ngrpc-status:5\r\n"), false, false},
		"its text form succeeds": {text, inBase64(frame(0, "ab")) + inBase64(frame(0x80, "grpc-status: 0\r\n")), true, false},
		"its text form fails":    {text, inBase64(frame(0, "ab")) + inBase64(frame(0x80, "grpc-status: 5\r\n")), false, false},
		"a type that is echoed":  {"application/grpc", "stored", true, true},
	} {
		t.Run(name, func(t *testing.T) {
			cuts := make(chan int, 1)
			s := serve(t, setup{handler: func(w http.ResponseWriter, r *http.Request) {
				swallow(r)
				cut := <-cuts
				w.Header().Set("Content-Type", tc.contentType)
				fmt.Fprint(w, tc.answer[:cut])
				fmt.Fprint(w, tc.answer[cut:])
			}})
			var files int64
			for cut := range len(tc.answer) {
				cuts <- cut
				assert.Equal(t, tc.answer, s.post(sized(10)).body)
				if tc.counts {
					files++
				}
			}
			s.settled(files, 10*files)
			assert.Equal(t, tc.warns, strings.Contains(s.log.String(), "status cannot be read"))
		})
	}
}

func TestACallIsRefusedWithTheCodeForItsReason(t *testing.T) {
	s := serve(t, setup{limits: []quota.Limit{quota.MaxBytes(5)}})
	code := func(size int, user string) string {
		return s.post(sized(size), "Content-Type", "application/grpc-web", "User", user).header.Get("Grpc-Status")
	}
	assert.Equal(t, "8", code(6, "ada"))
	assert.Equal(t, "16", code(1, "stranger"))
	assert.Equal(t, "3", code(1, strings.Repeat("a", 257)))
	s.store.down.Store(true)
	assert.Equal(t, "14", code(1, "ada"))
}
