package storeurl

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
)

// Servers is a URL of the form SCHEME://USER:PASSWORD@H1,H2/PATH, with the
// parameters for a password file and TLS.
type Servers struct {
	Addrs    []string
	Path     string // without the slashes around it
	Username string

	password, passwordFile string
	tls                    tlsOptions
}

// ParseServers reads a URL of any scheme. extra has a place for the value of
// each further parameter.
func ParseServers(raw, defaultPort string, extra map[string]*string) (*Servers, error) {
	params := map[string]setter{}
	for name, value := range extra {
		params[name] = word(value)
	}
	return parseServers(raw, defaultPort, params)
}

// parseServers quotes nothing before the parameters in its errors: in a
// malformed URL, any of that can be the password. [url.Parse] does, and cannot
// read a list of hosts.
func parseServers(raw, defaultPort string, params map[string]setter) (*Servers, error) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(raw), ":")
	place, query, _ := strings.Cut(rest, "?")
	if strings.Contains(query, "@") {
		return nil, errors.New("write a ? in a password as %3F, and an @ in a parameter as %40")
	}
	place, found := strings.CutPrefix(place, "//")
	if !found {
		return nil, fmt.Errorf("write %s:// before the host", scheme)
	}
	s := &Servers{}
	if err := s.parsePlace(place, defaultPort); err != nil {
		return nil, err
	}

	params["password_file"] = word(&s.passwordFile)
	params["tls_ca"], params["tls_server_name"] = word(&s.tls.ca), word(&s.tls.serverName)
	params["tls_cert"], params["tls_key"] = word(&s.tls.cert), word(&s.tls.key)
	if s.tls.on = strings.EqualFold(scheme, schemeTLS); !s.tls.on {
		params["tls"] = boolean(&s.tls.on)
	}
	if err := parseQuery(query, params); err != nil {
		return nil, err
	}
	if s.passwordFile != "" && s.password != "" {
		return nil, errors.New("give a password or password_file, not both; a user alone is written USER:@HOST")
	}
	return s, s.tls.validate()
}

func (s *Servers) parsePlace(place, defaultPort string) error {
	var user, password string
	if at := strings.LastIndex(place, "@"); at >= 0 {
		var found bool
		if user, password, found = strings.Cut(place[:at], ":"); !found {
			user, password = "", user // as redis-cli takes a lone word
		}
		place = place[at+1:]
	}
	hosts, path, _ := strings.Cut(place, "/")
	s.Username, s.password, s.Path = user, password, strings.TrimSuffix(path, "/")
	for _, part := range []*string{&s.Username, &s.password, &s.Path} {
		var err error
		if *part, err = url.PathUnescape(*part); err != nil {
			return errors.New("write a % in a user, password or name as %25")
		}
	}
	for host := range strings.SplitSeq(hosts, ",") {
		addr, ok := address(host, defaultPort)
		if !ok {
			return errors.New("a server is HOST or HOST:PORT, with a port from 1 to 65535 and an IPv6 address in brackets")
		}
		s.Addrs = append(s.Addrs, addr)
	}
	return nil
}

var hostAndPort = regexp.MustCompile(`^(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+))(?::(\d+))?$`)

func address(host, port string) (string, bool) {
	m := hostAndPort.FindStringSubmatch(host)
	if m == nil {
		return "", false
	}
	if m[3] != "" {
		port = m[3]
	}
	n, err := strconv.ParseUint(port, 10, 16)
	return net.JoinHostPort(m[1]+m[2], port), err == nil && n > 0
}

// Password returns the URL's password, or reads that of password_file.
func (s *Servers) Password() (string, error) {
	if s.passwordFile == "" {
		return s.password, nil
	}
	content, err := os.ReadFile(s.passwordFile)
	if err != nil {
		return "", fmt.Errorf("password_file: %w", err)
	}
	return strings.TrimRight(string(content), "\r\n"), nil
}
