package quotahttp_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/quotahttp"
)

// nginxConfig leaves the proxy's settings at their defaults, but for the limit
// of 1 MB on a body, which any upload service raises.
const nginxConfig = `
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
	access_log off;
	client_body_temp_path body;
	proxy_temp_path proxy;
	fastcgi_temp_path fastcgi;
	uwsgi_temp_path uwsgi;
	scgi_temp_path scgi;
	client_max_body_size 0;
	server {
		listen %s;
		location / {
			proxy_pass %s;
			%s
		}
	}
}`

// behindNginx sends the service's requests through a real nginx from now on.
func (s *service) behindNginx(settings string) {
	binary := servertest.Binary(s, "nginx", "nginx")
	dir := s.TempDir()
	address := fmt.Sprintf("127.0.0.1:%d", servertest.FreePort(s))
	config := filepath.Join(dir, "nginx.conf")
	require.NoError(s, os.WriteFile(config, fmt.Appendf(nil, nginxConfig, address, s.URL, settings), 0o600))

	nginx := exec.CommandContext(s.Context(), binary, "-p", dir, "-c", config, "-e", "stderr")
	nginx.Stderr = s.Output()
	servertest.DieWithParent(nginx)
	require.NoError(s, nginx.Start())
	s.Cleanup(func() { _ = nginx.Wait() }) // the end of the context kills it
	servertest.Await(s, "nginx to listen", func() error {
		conn, err := net.Dial("tcp", address)
		if err == nil {
			conn.Close()
		}
		return err
	})
	s.URL = "http://" + address
}

func TestARefusalPassesThroughNginx(t *testing.T) {
	for name, tc := range map[string]struct {
		settings string
		size     int64
		setup    setup
	}{
		"its defaults":      {size: 20 * mb},
		"deferred":          {size: 20 * mb, setup: setup{handler: closing, opts: quotahttp.Options{Deferred: true}}},
		"an opaque wrapper": {size: 20 * mb, setup: setup{outer: opaque}},
		"more than is drained": {size: 100 * mb, settings: `
			proxy_http_version 1.1;
			proxy_set_header Connection "";`},
	} {
		t.Run(name, func(t *testing.T) {
			tc.setup.limits = []quota.Limit{quota.MaxBytes(tc.size)}
			s := serve(t, tc.setup)
			s.behindNginx(tc.settings)
			require.Equal(t, http.StatusCreated, s.post(sized(10)).status)
			for range 5 { // without the drain, nginx sometimes wins the race
				got := s.post(io.LimitReader(zeros{}, tc.size))
				require.Equal(t, http.StatusTooManyRequests, got.status)
				assert.Contains(t, got.body, `"retry_at"`)
			}
			s.settled(1, 10)
		})
	}
}
