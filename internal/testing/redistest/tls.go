package redistest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/servertest"
)

// A Certificate serves as authority, server and client on loopback.
type Certificate struct {
	CertFile, KeyFile string
	// Config is for either end.
	Config *tls.Config
}

// NewCertificate makes a certificate, whose files end with the test.
func NewCertificate(tb testing.TB) Certificate {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(tb, err)
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "test"},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(tb, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(tb, err)
	write := func(kind string, der []byte) string {
		path := filepath.Join(tb.TempDir(), "tls.pem")
		require.NoError(tb, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return path
	}
	c := Certificate{CertFile: write("CERTIFICATE", cert), KeyFile: write("PRIVATE KEY", private)}
	pair, err := tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
	require.NoError(tb, err)
	c.Config = &tls.Config{Certificates: []tls.Certificate{pair}, RootCAs: x509.NewCertPool()}
	c.Config.RootCAs.AddCert(pair.Leaf)
	return c
}

// StartTLS is Start for a server that also speaks TLS, at the address returned.
func StartTLS(tb testing.TB, c Certificate, config ...string) (s *Server, addr string) {
	tb.Helper()
	s = start(tb, func() []string {
		port := servertest.FreePort(tb)
		addr = fmt.Sprint("127.0.0.1:", port)
		return append([]string{
			fmt.Sprint("tls-port ", port), "tls-auth-clients no",
			"tls-cert-file " + c.CertFile, "tls-key-file " + c.KeyFile, "tls-ca-cert-file " + c.CertFile,
		}, config...)
	})
	return s, addr
}
