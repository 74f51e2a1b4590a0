// Package transport is the one cluster port: the keys that come from the
// secret, and mutually authenticated connections between members.
package transport

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"time"
)

// ErrWrongSecret means that the peer's certificate comes from none of our secrets.
var ErrWrongSecret = errors.New("it has a different secret; copy the same secret_file to every node")

// Keys is all the key material of a node.
type Keys struct {
	// Gossip holds an AES-256 key for each secret. The first is used to send.
	Gossip [][]byte
	tls    *tls.Config
}

// DeriveKeys derives the keys from the secrets. The first secret is used, and
// all are accepted.
func DeriveKeys(secrets []string) (*Keys, error) {
	if len(secrets) == 0 {
		return nil, errors.New("no secret")
	}
	keys := &Keys{}
	var authorities []ed25519.PrivateKey
	for _, secret := range secrets {
		material, err := hkdf.Key(sha256.New, []byte(secret), nil, "pgha keys v1", 64)
		if err != nil {
			return nil, err
		}
		keys.Gossip = append(keys.Gossip, material[:32])
		authorities = append(authorities, ed25519.NewKeyFromSeed(material[32:]))
	}
	certificate, err := issue(authorities[0])
	if err != nil {
		return nil, fmt.Errorf("make this node's certificate: %w", err)
	}
	keys.tls = &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{certificate},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		// The standard verification would consult the wall clock, and a wrong
		// clock must not split a cluster. VerifyConnection replaces it.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			for _, authority := range authorities {
				leaf := state.PeerCertificates[0]
				if ed25519.Verify(authority.Public().(ed25519.PublicKey), leaf.RawTBSCertificate, leaf.Signature) {
					return nil
				}
			}
			return ErrWrongSecret
		},
	}
	return keys, nil
}

// issue makes a key for this process, and has the authority sign it.
func issue(authority ed25519.PrivateKey) (tls.Certificate, error) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	leaf := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		Subject:      pkix.Name{CommonName: "pgha member"},
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC),
	}
	issuer := &x509.Certificate{Subject: pkix.Name{CommonName: "pgha authority"}}
	der, err := x509.CreateCertificate(rand.Reader, leaf, issuer, public, authority)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}, err
}
