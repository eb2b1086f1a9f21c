package nbdserver

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// LoadTLS reads a directory laid out as for QEMU and nbdkit: server-cert.pem and
// server-key.pem. With verifyPeer, a client must show a certificate that is
// signed by ca-cert.pem and not revoked by the optional ca-crl.pem.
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
	authorities, err := readPEM(filepath.Join(dir, "ca-cert.pem"), "CERTIFICATE", x509.ParseCertificate)
	if err != nil {
		return nil, fmt.Errorf("verifying clients needs their authority's certificate in ca-cert.pem: %w", err)
	}
	revoked, err := loadRevocations(filepath.Join(dir, "ca-crl.pem"), authorities)
	if err != nil {
		return nil, fmt.Errorf("replace or remove the revocation list: %w", err)
	}
	config.ClientAuth = tls.RequireAndVerifyClientCert
	config.ClientCAs = x509.NewCertPool()
	for _, authority := range authorities {
		config.ClientCAs.AddCert(authority)
	}
	config.VerifyConnection = revoked.check
	return config, nil
}

type certificateID struct{ issuer, serial string }

type revocations map[certificateID]bool

func loadRevocations(path string, authorities []*x509.Certificate) (revocations, error) {
	revoked := revocations{}
	lists, err := readPEM(path, "X509 CRL", x509.ParseRevocationList)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, list := range lists {
		signed := false
		for _, authority := range authorities {
			signed = signed || list.CheckSignatureFrom(authority) == nil
		}
		if !signed {
			return nil, fmt.Errorf("%q is not signed by an authority in ca-cert.pem", path)
		}
		for _, entry := range list.RevokedCertificateEntries {
			revoked[certificateID{string(list.RawIssuer), entry.SerialNumber.String()}] = true
		}
	}
	return revoked, nil
}

func (r revocations) check(state tls.ConnectionState) error {
	for _, chain := range state.VerifiedChains {
		for _, cert := range chain {
			if r[certificateID{string(cert.RawIssuer), cert.SerialNumber.String()}] {
				return fmt.Errorf("the certificate of %q is revoked", cert.Subject)
			}
		}
	}
	return nil
}

// readPEM parses the blocks of one kind in a file, which must hold at least one.
func readPEM[T any](path, kind string, parse func([]byte) (T, error)) ([]T, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var items []T
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != kind {
			continue
		}
		item, err := parse(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("parse %q: %w", path, err)
		}
		items = append(items, item)
	}
	if len(items) == 0 {
		return nil, fmt.Errorf("%q holds no PEM block of type %s", path, kind)
	}
	return items, nil
}
