package quotaapi_test

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/quotaapi"
)

// sendRaw announces a body and never sends it. It returns the line with the status.
func (a api) sendRaw(route string, length int) string {
	conn, err := net.Dial("tcp", a.server.Listener.Addr().String())
	require.NoError(a.t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: quota\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n", route, token, length)
	line, err := bufio.NewReader(conn).ReadString('\n')
	require.NoError(a.t, err)
	return line
}

func TestASlowClientTimesOut(t *testing.T) {
	a := serve(t, quotatest.On(t, memory(t)), quotaapi.Options{Timeout: 500 * time.Millisecond})
	assert.Contains(t, a.sendRaw("POST /v1/events", 100), "408")
}

func TestAnOutageCountsNothing(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		opts.RetryFor = -1
		client, proxy, server := quotatest.ThroughAProxy(t, opts, quota.MaxFiles(5))
		a := serve(t, client, quotaapi.Options{})
		a.reserve("200", "a", oneFile)
		server.Do("config", "set", "min-replicas-to-write", "1")
		a.commit("503 unavailable", "a", oneFile)
		a.send("503 unavailable", `{"user":"u","id":"e","files":1,"bytes":1000}`)
		server.Do("config", "set", "min-replicas-to-write", "0")

		proxy.SetDown(true)
		got := a.reserve("503 unavailable", "b", oneFile)
		assert.Equal(t, "10", got.header.Get("Retry-After"))
		assert.NotContains(t, got.body, "127.0.0.1")
		a.expect("503 unavailable", "DELETE", uploadPath("u", "a"), "")
		a.expect("503 unavailable", "GET", "/v1/users/u/limits", "")
		a.expect("503 unavailable", "GET", "/v1/users/u/days", "")
		proxy.SetDown(false)

		assert.Zero(t, a.MustGet("u"))
		a.commit("200", "a", oneFile)
		a.stands(quotatest.Upload, 0)
	})
}

func TestALostReplyIsUnknownAndNeverCountsTwice(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		opts.RetryFor = -1
		client, proxy, _ := quotatest.ThroughAProxy(t, opts, quota.MaxFiles(5))
		a := serve(t, client, quotaapi.Options{})
		write, repeated, repeatedEvent := "hincrby", "504 outcome_unknown", `"outcome":"unknown"`
		if opts.Scripts {
			write, repeated, repeatedEvent = "evalsha", "200", `"outcome":"duplicate"`
		}
		a.reserve("200", "a", oneFile)
		proxy.LoseReplyTo(write)
		a.commit("504 outcome_unknown", "a", oneFile)
		a.commit(repeated, "a", oneFile)
		a.reserve("409 id_used", "a", oneFile)
		assert.Contains(t, a.log.String(), "user=u id=a files=1 bytes=1000")

		const event = `{"user":"u","id":"e","files":1,"bytes":1000}`
		proxy.LoseReplyTo(write)
		assert.Regexp(t, `"outcome":"unknown".*"status":504.*"failed":1`, a.send("200", event).body)
		assert.Contains(t, a.send("200", event).body, repeatedEvent)
		assert.Equal(t, quotatest.Uploads(2), a.MustGet("u"))
	})
}

// A stalledStore tells of each batch, and holds it until it is let go.
type stalledStore struct {
	quota.Store
	arrived, letGo chan struct{}
}

func stalled(t *testing.T) stalledStore {
	return stalledStore{memory(t), make(chan struct{}, 10), make(chan struct{})}
}

func (s stalledStore) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	s.arrived <- struct{}{}
	<-s.letGo
	if ctx.Err() != nil {
		return []quota.Result{{Err: ctx.Err()}}
	}
	return s.Store.Apply(ctx, writes)
}

const oneEvent = `{"user":"u","files":1,"bytes":1000}`

func TestOverloadGives503(t *testing.T) {
	for name, c := range map[string]struct{ calls, padding int }{"many calls": {3, 0}, "one large body": {1, 40 << 10}} {
		t.Run(name, func(t *testing.T) {
			store := stalled(t)
			a := serve(t, quotatest.On(t, store), quotaapi.Options{MaxCalls: 3, Timeout: time.Minute})
			var calls sync.WaitGroup
			for range c.calls {
				calls.Go(func() { a.send("200", oneEvent+strings.Repeat(" ", c.padding)) })
				<-store.arrived
			}
			assert.Equal(t, "1", a.send("503 overloaded", oneEvent).header.Get("Retry-After"))
			close(store.letGo)
			calls.Wait()
			a.send("200", oneEvent)
			assert.Equal(t, quotatest.Uploads(int64(c.calls+1)), a.MustGet("u"))
		})
	}
}

func TestAClientThatHangsUpDoesNotCancelItsWrite(t *testing.T) {
	store := stalled(t)
	a := serve(t, quotatest.On(t, store), quotaapi.Options{Timeout: time.Minute})
	ctx, hangUp := context.WithCancel(t.Context())
	go func() {
		<-store.arrived
		hangUp()
		close(store.letGo)
	}()
	r := a.request(http.MethodPost, "", strings.NewReader(`{"events":[`+oneEvent+`]}`)).WithContext(ctx)
	r.URL.Path = "/v1/events"
	a.server.Config.Handler.ServeHTTP(httptest.NewRecorder(), r)
	assert.Equal(t, quotatest.Upload, a.MustGet("u"))
}
