package api

import (
	"bufio"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(t *testing.T, s *Server) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	s.serve(t.Context(), listener)
	return listener.Addr().String()
}

func dial(t *testing.T, address, request string) net.Conn {
	conn, err := net.Dial("tcp", address)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(conn, request)
	must(t, err)
	return conn
}

func TestOnTheWire(t *testing.T) {
	s, _ := newServer(View{Portrait: ha.Portrait{Leader: true}})
	s.crowd.Limit = 4
	address := listen(t, s)
	oldest := dial(t, address, "GET /lea")
	for range 3 * s.crowd.Limit {
		dial(t, address, "")
	}
	if _, err := io.ReadAll(oldest); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the oldest idle connection is still open")
	}
	for request, want := range map[string]string{
		"OPTIONS / HTTP/1.0\r\n\r\n":                                                  "HTTP/1.0 503",
		"OPTIONS * HTTP/1.0\r\n\r\n":                                                  "HTTP/1.0 404",
		"HEAD /leader HTTP/1.0\r\n\r\n":                                               "HTTP/1.0 200",
		"GET //leader HTTP/1.1\r\nHost: x\r\n\r\n":                                    "HTTP/1.1 200",
		"GET /leader HTTP/1.0\r\nX: " + strings.Repeat("x", 2*maxHeader) + "\r\n\r\n": "HTTP/1.1 431",
	} {
		if got, err := bufio.NewReader(dial(t, address, request)).ReadString('\n'); !strings.HasPrefix(got, want) {
			t.Errorf("%.40q gives %q, %v; want %s", request, got, err, want)
		}
	}
	s.Listen = address
	if err := s.Start(t.Context()); err == nil || !strings.Contains(err.Error(), "api.listen") {
		t.Errorf("a port in use gives %v", err)
	}
}

// identity is a certificate that is its own authority, and the files that hold it.
type identity struct {
	tls.Certificate
	certFile, keyFile string
}

func newIdentity(t *testing.T) identity {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	template.Subject.CommonName = "pgha"
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	id := identity{certFile: filepath.Join(t.TempDir(), "cert"), keyFile: filepath.Join(t.TempDir(), "key")}
	must(t, os.WriteFile(id.certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600))
	must(t, os.WriteFile(id.keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	id.Certificate, err = tls.LoadX509KeyPair(id.certFile, id.keyFile)
	must(t, err)
	return id
}

func TestCertificates(t *testing.T) {
	first, second, operator, stranger := newIdentity(t), newIdentity(t), newIdentity(t), newIdentity(t)
	s, _ := newServer(standby())
	address := listen(t, s)
	take := func(server, authority identity, required bool) {
		access, err := config.API{CertFile: server.certFile, KeyFile: server.keyFile, ClientCAFile: authority.certFile, RequireClientCert: required}.ReadAccess()
		must(t, err)
		s.SetAccess(access)
	}
	client := func(server identity, own ...tls.Certificate) *http.Client {
		roots := x509.NewCertPool()
		roots.AddCert(server.Leaf)
		return &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: own}}}
	}
	// A status of 0 stands for a failed handshake.
	expect := func(what string, c *http.Client, method, path string, want int) {
		t.Helper()
		request, err := http.NewRequestWithContext(t.Context(), method, "https://"+address+path, nil)
		must(t, err)
		got := 0
		response, err := c.Do(request)
		if err == nil {
			got = response.StatusCode
			_, _ = io.Copy(io.Discard, response.Body)
			response.Body.Close()
		}
		if got != want {
			t.Errorf("%s: got %d, %v; want %d", what, got, err, want)
		}
	}
	take(first, operator, false)
	kept := client(first, operator.Certificate)
	expect("a reader", client(first), "GET", "/replica", 200)
	expect("a writer with none", client(first), "POST", "/reload", 403)
	expect("a stranger", client(first, stranger.Certificate), "POST", "/reload", 0)
	expect("the operator", kept, "POST", "/reload", 202)
	expect("the operator reads", kept, "GET", "/replica", 200)

	take(second, stranger, true)
	expect("on a connection from before the reload", kept, "POST", "/reload", 403)
	expect("a reader with none", client(second), "GET", "/replica", 0)
	expect("the new certificates", client(second, stranger.Certificate), "POST", "/reload", 202)
	if got := s.URL(); got != "https://n2:8008" {
		t.Errorf("the URL is %s", got)
	}
}
