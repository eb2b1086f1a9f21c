package nbdclient

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"dedupvol/internal/revocation"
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

	// No signature is checked: the list is trusted as much as the certificate beside it.
	revoked, err := revocation.Load(path("ca-crl.pem"), nil)
	if err != nil {
		return nil, err
	}
	config.VerifyConnection = revoked.Check
	return config, nil
}
