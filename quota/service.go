package main

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/service"
)

// becomeService is for a command that runs for long, before it connects. Its stores
// then feed the metrics, and --mirror makes a Switch that is fit for live traffic.
func (a *app) becomeService() (service.Metrics, error) {
	metrics, err := service.NewMetrics()
	a.isService = true
	a.observer = metrics.Observer
	return metrics, err
}

// startService looks after store until the command ends.
func (a *app) startService(store quota.Store, opts service.Options) (*service.Service, error) {
	opts.Logger = a.log
	opts.KeepMode = a.keepMode
	opts.CatchUp = a.catchesUp
	running, err := service.Start(store, opts)
	if err != nil {
		return nil, err
	}
	a.closers = append(a.closers, func() error {
		running.Stop()
		return nil
	})
	return running, nil
}

// readToken returns "" for a variable that is not set. One of only spaces is an error,
// as whoever set it believes that there is a login.
func (a *app) readToken(variable string) (string, error) {
	value := a.getenv(variable)
	token := strings.TrimSpace(value)
	if token == "" && value != "" {
		return "", usagef("%s has only spaces; set it to a secret, or unset it", variable)
	}
	return token, nil
}

// listenFlags are --listen and its flags for TLS.
type listenFlags struct {
	address           string
	certFile, keyFile string

	certificate *tls.Certificate // once they are checked
}

func (f *listenFlags) add(cmd *cobra.Command, defaultAddress string) {
	flags := cmd.Flags()
	flags.StringVar(&f.address, "listen", defaultAddress, "the `ADDR` to listen on; port 0 picks a free one")
	flags.StringVar(&f.certFile, "tls-cert", "", "serve HTTPS with the certificate chain in this PEM `FILE`")
	flags.StringVar(&f.keyFile, "tls-key", "", "the PEM `FILE` with the key of --tls-cert")
}

// check loads the certificate, and reports whether only this machine can reach the address.
func (f *listenFlags) check(cmd *cobra.Command) (loopback bool, err error) {
	if err := refuseEmpty(cmd, "tls-cert", "tls-key"); err != nil {
		return false, err
	}
	if (f.certFile == "") != (f.keyFile == "") {
		return false, usagef("--tls-cert and --tls-key go together")
	}
	if f.certFile != "" {
		certificate, err := tls.LoadX509KeyPair(f.certFile, f.keyFile)
		if err != nil {
			return false, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		f.certificate = &certificate
	}
	return checkAddress("--listen", f.address)
}

// checkAddress reports whether only this machine can reach address.
func checkAddress(flag, address string) (loopback bool, err error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil || port == "" {
		return false, usagef("%s is %q, and must be a host and port such as 127.0.0.1:7070", flag, address)
	}
	ip, _ := netip.ParseAddr(host) // the zero Addr is not loopback
	return ip.IsLoopback() || host == "localhost", nil
}

// listen serves handler until the command ends, and calls failed if it stops before
// that. The calls in hand finish before anything that was opened earlier is closed.
func (a *app) listen(flags listenFlags, handler http.Handler, failed func(error)) (url string, err error) {
	server, err := service.Listen(flags.address, handler, service.ServerOptions{Certificate: flags.certificate, Logger: a.log, Failed: failed})
	if err != nil {
		return "", err
	}
	a.closers = append(a.closers, server.Close)
	return server.URL, nil
}
