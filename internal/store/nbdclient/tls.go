package nbdclient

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

// tlsConfig reads a certificate directory in the layout of QEMU and libnbd:
// ca-cert.pem and, optionally, ca-crl.pem, client-cert.pem and client-key.pem.
// Without a directory, the system's authorities are trusted.
func (t target) tlsConfig() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: t.hostname, InsecureSkipVerify: t.skipVerify}
	if t.certificates == "" {
		return config, nil
	}
	path := func(name string) string { return filepath.Join(t.certificates, name) }

	authorities, err := os.ReadFile(path("ca-cert.pem"))
	if err != nil {
		return nil, err
	}
	config.RootCAs = x509.NewCertPool()
	if !config.RootCAs.AppendCertsFromPEM(authorities) {
		return nil, fmt.Errorf("%s holds no PEM certificate", path("ca-cert.pem"))
	}

	if _, err := os.Stat(path("client-cert.pem")); !errors.Is(err, fs.ErrNotExist) {
		pair, err := tls.LoadX509KeyPair(path("client-cert.pem"), path("client-key.pem"))
		if err != nil {
			return nil, fmt.Errorf("load the client certificate in %s: %w", t.certificates, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}

	revoked, err := readRevocations(path("ca-crl.pem"))
	if err != nil {
		return nil, err
	}
	config.VerifyConnection = func(state tls.ConnectionState) error {
		for _, chain := range state.VerifiedChains {
			for _, certificate := range chain {
				if revoked[certificateID{string(certificate.RawIssuer), certificate.SerialNumber.String()}] {
					return fmt.Errorf("the certificate of %q is revoked in %s", certificate.Subject, path("ca-crl.pem"))
				}
			}
		}
		return nil
	}
	return config, nil
}

type certificateID struct{ issuer, serial string }

// readRevocations checks no signature: the file is trusted as much as the
// authority's certificate beside it.
func readRevocations(path string) (map[certificateID]bool, error) {
	revoked := map[certificateID]bool{}
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return revoked, nil
	}
	if err != nil {
		return nil, err
	}
	block, rest := pem.Decode(text)
	if block == nil {
		return nil, fmt.Errorf("%s holds no PEM revocation list", path)
	}
	for ; block != nil; block, rest = pem.Decode(rest) {
		list, err := x509.ParseRevocationList(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", path, err)
		}
		for _, entry := range list.RevokedCertificateEntries {
			revoked[certificateID{string(list.RawIssuer), entry.SerialNumber.String()}] = true
		}
	}
	return revoked, nil
}
