package nbdserver

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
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
