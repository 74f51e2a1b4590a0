// Package transport is the one cluster port: the keys that come from the
// secret, and mutually authenticated connections between members.
package transport

import (
	"bytes"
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
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// ErrWrongSecret means that the peer's certificate comes from none of our secrets.
var ErrWrongSecret = errors.New("it has a different secret; copy the same secret_file to every node")

// Keys is all the key material of a node. Those who use it follow a Rotate at once.
type Keys struct {
	current  atomic.Pointer[keySet]
	rotating sync.Mutex

	mu       sync.Mutex
	watchers map[*func(*keySet)]bool
}

// keySet comes from one list of secrets.
type keySet struct {
	gossip [][]byte
	tls    *tls.Config
}

// DeriveKeys derives the keys from the secrets. The first secret is used, and
// all are accepted.
func DeriveKeys(secrets []string) (*Keys, error) {
	set, err := derive(secrets)
	if err != nil {
		return nil, err
	}
	keys := &Keys{watchers: map[*func(*keySet)]bool{}}
	keys.current.Store(set)
	return keys, nil
}

// Rotate changes to the keys of other secrets, unless approve, which gets to
// try them, objects. It reports whether anything changed.
func (k *Keys) Rotate(secrets []string, approve func(next *Keys) error) (bool, error) {
	k.rotating.Lock()
	defer k.rotating.Unlock()
	next, err := DeriveKeys(secrets)
	if err != nil {
		return false, err
	}
	set := next.current.Load()
	if slices.EqualFunc(set.gossip, k.current.Load().gossip, bytes.Equal) {
		return false, nil
	}
	if err := approve(next); err != nil {
		return false, err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.current.Store(set)
	for watcher := range k.watchers {
		(*watcher)(set)
	}
	return true, nil
}

// WatchGossip calls install, now and at each Rotate until stop, with an AES-256
// key for each secret. The first is the one to send with. install must not block.
func (k *Keys) WatchGossip(install func(keys [][]byte)) (stop func()) {
	return k.watch(func(set *keySet) { install(set.gossip) })
}

func (k *Keys) watch(watcher func(*keySet)) (stop func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.watchers[&watcher] = true
	watcher(k.current.Load())
	return func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		delete(k.watchers, &watcher)
	}
}

func (k *Keys) tls() *tls.Config { return k.current.Load().tls }

func derive(secrets []string) (*keySet, error) {
	if len(secrets) == 0 {
		return nil, errors.New("no secret")
	}
	keys := &keySet{}
	var authorities []ed25519.PrivateKey
	for _, secret := range secrets {
		material, err := hkdf.Key(sha256.New, []byte(secret), nil, "pgha keys v1", 64)
		if err != nil {
			return nil, err
		}
		keys.gossip = append(keys.gossip, material[:32])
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
