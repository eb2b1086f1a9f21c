package nbdserver

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"dedupvol/internal/revocation"
)

// LoadTLS reads a directory laid out as for QEMU and nbdkit: server-cert.pem and
// server-key.pem. With verifyPeer, a client must show a certificate that is
// signed by ca-cert.pem and not revoked by the optional ca-crl.pem, which is read
// again for each client.
func LoadTLS(dir string, verifyPeer bool) (*tls.Config, error) {
	pair, err := tls.LoadX509KeyPair(filepath.Join(dir, "server-cert.pem"), filepath.Join(dir, "server-key.pem"))
	if err != nil {
		return nil, fmt.Errorf("TLS needs a matching server-cert.pem and server-key.pem in %q: %w", dir, err)
	}
	config := &tls.Config{
		Certificates: []tls.Certificate{pair},
		MinVersion:   tls.VersionTLS12,
		// Connections are long-lived and carry bulk data.
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}
	if !verifyPeer {
		return config, nil
	}
	authorities, err := readCertificates(filepath.Join(dir, "ca-cert.pem"))
	if err != nil {
		return nil, fmt.Errorf("verifying clients needs their authority's certificate in ca-cert.pem: %w", err)
	}
	revoked, err := revocation.Load(filepath.Join(dir, "ca-crl.pem"), authorities)
	if err != nil {
		return nil, err
	}
	config.ClientAuth = tls.RequireAndVerifyClientCert
	config.ClientCAs = x509.NewCertPool()
	for _, authority := range authorities {
		config.ClientCAs.AddCert(authority)
	}
	config.VerifyConnection = revoked.Check
	return config, nil
}

// handshakeTLS is the server's side of a TLS handshake. It also returns the client's
// certificate, if that was verified.
//
// It verifies clients itself, because crypto/tls would name config.ClientCAs in its
// request for a certificate. Given names, GnuTLS also matches the type of its key against
// the signature schemes on offer. For TLS 1.3 Go offers RSA only as RSA-PSS, which GnuTLS
// 3.7 takes for another type of key, so a client with an RSA key would send nothing. Given
// no names, it sends the one certificate that it has.
func handshakeTLS(conn net.Conn, config *tls.Config) (*tls.Conn, *x509.Certificate, error) {
	var chains [][]*x509.Certificate
	used := config
	if config.ClientAuth >= tls.VerifyClientCertIfGiven && config.ClientCAs != nil {
		used = config.Clone()
		used.ClientAuth, used.ClientCAs, used.VerifyPeerCertificate = tls.RequireAnyClientCert, nil, nil
		if config.ClientAuth == tls.VerifyClientCertIfGiven {
			used.ClientAuth = tls.RequestClientCert
		}
		used.VerifyConnection = func(state tls.ConnectionState) (err error) {
			chains, err = verifyClient(config, state)
			return err
		}
	}
	secure := tls.Server(conn, used)
	if err := secure.Handshake(); err != nil {
		return nil, nil, err
	}
	if chains = append(chains, secure.ConnectionState().VerifiedChains...); len(chains) == 0 {
		return secure, nil, nil
	}
	return secure, chains[0][0], nil
}

// verifyClient checks a client's certificate, if it sent one, and calls config's hooks,
// all as crypto/tls would have.
func verifyClient(config *tls.Config, state tls.ConnectionState) (chains [][]*x509.Certificate, err error) {
	options := x509.VerifyOptions{Roots: config.ClientCAs, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	if config.Time != nil {
		options.CurrentTime = config.Time()
	}
	var encoded [][]byte
	for i, certificate := range state.PeerCertificates {
		if encoded = append(encoded, certificate.Raw); i > 0 {
			options.Intermediates.AddCert(certificate)
		}
	}
	if len(encoded) > 0 {
		state.VerifiedChains, err = state.PeerCertificates[0].Verify(options)
	}
	if err == nil && config.VerifyPeerCertificate != nil {
		err = config.VerifyPeerCertificate(encoded, state.VerifiedChains)
	}
	if err == nil && config.VerifyConnection != nil {
		err = config.VerifyConnection(state)
	}
	return state.VerifiedChains, err
}

// readCertificates parses the certificates in a PEM file, which must hold at least one.
func readCertificates(path string) ([]*x509.Certificate, error) {
	const kind = "CERTIFICATE"
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var certificates []*x509.Certificate
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != kind {
			continue
		}
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("parse %q: %w", path, err)
		}
		certificates = append(certificates, certificate)
	}
	if len(certificates) == 0 {
		return nil, fmt.Errorf("%q holds no PEM block of type %s", path, kind)
	}
	return certificates, nil
}
