// Package exampletest runs an example service in a test.
package exampletest

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Start returns the address that run prints, and a way to stop it before the
// test ends.
func Start(t *testing.T, run func(ctx context.Context, stdout io.Writer) error) (url string, stop func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	output, stdout := io.Pipe()
	done := make(chan error, 1)
	go func() {
		done <- run(ctx, stdout)
		stdout.Close()
	}()
	stop = sync.OnceFunc(func() {
		http.DefaultClient.CloseIdleConnections()
		cancel()
		assert.NoError(t, <-done)
	})
	t.Cleanup(stop)
	line, err := bufio.NewReader(output).ReadString('\n')
	require.NoError(t, err)
	require.Contains(t, line, "http://127.0.0.1:")
	return strings.Fields(line)[2], stop
}

// An Answer has no status if none came.
type Answer struct {
	Status int
	Header http.Header
	Body   string
}

// Send takes header names and values in turn.
func Send(t *testing.T, client *http.Client, method, url string, body io.Reader, header ...string) Answer {
	req, err := http.NewRequestWithContext(t.Context(), method, url, body)
	require.NoError(t, err)
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	resp, err := client.Do(req)
	if err != nil {
		return Answer{Body: err.Error()}
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return Answer{resp.StatusCode, resp.Header, string(text)}
}
