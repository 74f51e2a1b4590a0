package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
)

const (
	defaultAPIPort = 8008
	maxAllowlist   = 256
)

// API is the [api] table.
type API struct {
	Listen       string // host:port
	Username     string
	PasswordFile string
	CertFile     string
	KeyFile      string
	ClientCAFile string
	// RequireClientCert asks readers for a certificate too, and not only writers.
	RequireClientCert bool
	// Allowlist holds where writes may come from. Empty means anywhere.
	Allowlist []netip.Prefix
}

func (a *API) keys(path parser[string]) []key {
	return []key{
		bind("api.listen", &a.Listen, asBindAddress),
		bind("api.username", &a.Username, asUsername),
		bind("api.password_file", &a.PasswordFile, optional(path)),
		bind("api.cert_file", &a.CertFile, optional(path)),
		bind("api.key_file", &a.KeyFile, optional(path)),
		bind("api.client_ca_file", &a.ClientCAFile, optional(path)),
		bind("api.require_client_cert", &a.RequireClientCert, asBool),
		bind("api.allowlist", &a.Allowlist, asNetworks),
	}
}

func (n *Node) completeAPI() error {
	a := &n.API
	// Not the advertised host, which behind NAT is no address of this one.
	host, _, _ := net.SplitHostPort(n.Listen)
	a.Listen = withPort(cmp.Or(a.Listen, host), defaultAPIPort)
	const together = "go together; set both, or neither"
	switch {
	case (a.Username == "") != (a.PasswordFile == ""):
		return blame(together, "api.username", "api.password_file")
	case (a.CertFile == "") != (a.KeyFile == ""):
		return blame(together, "api.cert_file", "api.key_file")
	case a.ClientCAFile != "" && a.CertFile == "":
		return blame("needs TLS; set api.cert_file and api.key_file too", "api.client_ca_file")
	case a.RequireClientCert && a.ClientCAFile == "":
		return blame("needs api.client_ca_file, to check the certificates against", "api.require_client_cert")
	}
	for _, file := range [][2]string{{"password_file", a.PasswordFile}, {"cert_file", a.CertFile}, {"key_file", a.KeyFile}, {"client_ca_file", a.ClientCAFile}} {
		if file[1] != "" && !n.Witness && within(file[1], n.Postgres.DataDir) {
			return blame("is inside postgres.data_dir, which a clone or a rewind replaces; keep the file elsewhere", "api."+file[0])
		}
	}
	return nil
}

// APIAddress is the host:port at which others reach the API.
func (n Node) APIAddress() string {
	host, port, _ := net.SplitHostPort(n.API.Listen)
	if net.ParseIP(host).IsUnspecified() {
		host = n.Host()
	}
	return net.JoinHostPort(host, port)
}

func asUsername(v any) (string, error) {
	s, err := asText(v)
	if err == nil && strings.Contains(s, ":") {
		err = errors.New("cannot hold a ':'; the password goes in api.password_file")
	}
	return s, err
}

func asNetworks(v any) ([]netip.Prefix, error) {
	list, ok := v.([]any)
	if !ok {
		return nil, wrongType(`a list such as ["192.0.2.0/24", "2001:db8::7"]`, v)
	} else if len(list) == 0 || len(list) > maxAllowlist {
		return nil, fmt.Errorf("must have 1 to %d entries; remove the line to allow every address", maxAllowlist)
	}
	var networks []netip.Prefix
	for i, item := range list {
		s, _ := asText(item)
		network, err := netip.ParsePrefix(s)
		if ip, notIP := netip.ParseAddr(s); notIP == nil {
			network, err = ip.Unmap().Prefix(ip.Unmap().BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("entry %d must be an IP address or a network, as in 192.0.2.0/24", i+1)
		}
		networks = append(networks, network)
	}
	return networks, nil
}

// APIAccess is who may use the API: the table, with its files read.
type APIAccess struct {
	Username, Password string
	// TLS is nil for plain HTTP.
	TLS       *tls.Config
	Allowlist []netip.Prefix
}

// ReadAccess reads the files that the table names.
func (a API) ReadAccess() (access APIAccess, err error) {
	access = APIAccess{Username: a.Username, Allowlist: a.Allowlist}
	if a.PasswordFile != "" {
		if access.Password, err = ReadPassword(a.PasswordFile); err != nil {
			return APIAccess{}, fmt.Errorf("api.password_file: %w", err)
		} else if strings.TrimSpace(access.Password) != access.Password {
			// Nobody sees it in the file, and every client would get a 401.
			return APIAccess{}, fmt.Errorf("api.password_file: the password in %s begins or ends with a space; remove that", a.PasswordFile)
		}
	}
	if a.CertFile != "" {
		access.TLS, err = a.readTLS()
	}
	return access, err
}

func (a API) readTLS() (*tls.Config, error) {
	chain, err := os.ReadFile(a.CertFile)
	if err != nil {
		return nil, fmt.Errorf("api.cert_file: %w", err)
	}
	key, err := readText(a.KeyFile, checkPrivate)
	if err != nil {
		return nil, fmt.Errorf("api.key_file: %w", err)
	}
	pair, err := tls.X509KeyPair(chain, []byte(key))
	if err != nil {
		return nil, fmt.Errorf("api.cert_file and api.key_file must be a certificate and its unencrypted key, in PEM: %w", err)
	}
	c := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	if a.ClientCAFile == "" {
		return c, nil
	}
	authorities, err := os.ReadFile(a.ClientCAFile)
	if err != nil {
		return nil, fmt.Errorf("api.client_ca_file: %w", err)
	}
	c.ClientCAs, c.ClientAuth = x509.NewCertPool(), tls.VerifyClientCertIfGiven
	if a.RequireClientCert {
		c.ClientAuth = tls.RequireAndVerifyClientCert
	}
	if !c.ClientCAs.AppendCertsFromPEM(authorities) {
		return nil, fmt.Errorf("api.client_ca_file: %s holds no certificate in PEM", a.ClientCAFile)
	}
	return c, nil
}
