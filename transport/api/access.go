package api

import (
	"crypto/sha256"
	"crypto/subtle"
	"crypto/x509"
	"net/http"
	"net/netip"
	"slices"

	"github.com/pgha/pgha/config"
)

// admit returns the refusal of a write, if it is refused. Each of the means
// that are configured must let it through.
func admit(access *config.APIAccess, r *http.Request) (refusal reply, ok bool) {
	byCertificate := access.TLS != nil && access.TLS.ClientCAs != nil
	switch {
	case access.Password == "" && !byCertificate:
		return text(http.StatusForbidden, "writes are off: set api.username and api.password_file, or api.client_ca_file, in the node file, and run `pgha reload`"), false
	case !listed(access.Allowlist, r.RemoteAddr):
		return text(http.StatusForbidden, "this address is not in api.allowlist"), false
	// A browser adds a certificate or a remembered password to a form of any site.
	case new(http.CrossOriginProtection).Check(r) != nil:
		return text(http.StatusForbidden, "a web page of another origin may not write"), false
	case byCertificate && !certified(access.TLS.ClientCAs, r):
		return text(http.StatusForbidden, "a write needs a client certificate from api.client_ca_file"), false
	case access.Password != "" && !knowsPassword(access, r):
		return text(http.StatusUnauthorized, "a write needs the user name and the password"), false
	}
	return reply{}, true
}

func listed(allowlist []netip.Prefix, remote string) bool {
	peer, _ := netip.ParseAddrPort(remote)
	ip := peer.Addr().Unmap().WithZone("")
	return len(allowlist) == 0 || slices.ContainsFunc(allowlist, func(network netip.Prefix) bool { return network.Contains(ip) })
}

// certified verifies again, since a connection may be older than the last reload.
func certified(authorities *x509.CertPool, r *http.Request) bool {
	if r.TLS == nil || len(r.TLS.PeerCertificates) == 0 {
		return false
	}
	options := x509.VerifyOptions{Roots: authorities, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	for _, c := range r.TLS.PeerCertificates[1:] {
		options.Intermediates.AddCert(c)
	}
	_, err := r.TLS.PeerCertificates[0].Verify(options)
	return err == nil
}

// knowsPassword compares digests, so that not even a length shows in the time taken.
func knowsPassword(access *config.APIAccess, r *http.Request) bool {
	user, password, _ := r.BasicAuth()
	got, want := sha256.Sum256([]byte(user+":"+password)), sha256.Sum256([]byte(access.Username+":"+access.Password))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1
}
