package storeurl

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
)

type tlsOptions struct {
	on            bool
	ca, cert, key string // PEM files
	serverName    string
}

func (o tlsOptions) validate() error {
	switch {
	case !o.on && o != tlsOptions{}:
		return errors.New("the tls_ parameters need tls=true, or rediss://")
	case (o.cert == "") != (o.key == ""):
		return errors.New("tls_cert and tls_key go together")
	}
	return nil
}

// TLS returns nil without TLS. Unless it has a server name, each node is
// verified against the host that it is dialled at.
func (s *Servers) TLS() (*tls.Config, error) {
	o := s.tls
	if !o.on {
		return nil, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: o.serverName}
	if o.ca != "" {
		pem, err := os.ReadFile(o.ca)
		if err != nil {
			return nil, fmt.Errorf("tls_ca: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("tls_ca: %s holds no PEM certificate", o.ca)
		}
	}
	if o.cert != "" {
		pair, err := tls.LoadX509KeyPair(o.cert, o.key)
		if err != nil {
			return nil, fmt.Errorf("tls_cert and tls_key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
