// Package revocation reads the ca-crl.pem of a TLS directory, for the NBD server
// and the NBD client. It takes what QEMU takes, which is more than crypto/x509
// does: lists of version 1, and lists from an authority without cRLSign.
//
// Nothing here may readmit a revoked peer by accident. A file that cannot be read
// whole turns every peer away, and one that vanishes stays in force.
package revocation

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// List is a file of revocation lists, which need not exist.
type List struct {
	path        string
	authorities []*x509.Certificate

	mu      sync.Mutex
	content []byte // of the file when revoked was made
	revoked map[certificateID]bool
}

type certificateID struct{ issuer, serial string }

// Load reads the file at path. If authorities are given, it must hold a list from
// one of them, since the wrong file would silently revoke nobody.
func Load(path string, authorities []*x509.Certificate) (*List, error) {
	l := &List{path: path, authorities: authorities}
	return l, l.refresh()
}

// Check is a tls.Config's VerifyConnection. It goes by the file as it is now.
func (l *List) Check(state tls.ConnectionState) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.refresh(); err != nil {
		return err
	}
	for _, chain := range state.VerifiedChains {
		for _, certificate := range chain {
			if l.revoked[certificateID{nameOf(certificate.RawIssuer), certificate.SerialNumber.String()}] {
				return fmt.Errorf("the certificate of %q is revoked in %s", certificate.Subject, l.path)
			}
		}
	}
	return nil
}

func (l *List) refresh() error {
	if _, err := os.Lstat(l.path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	content, err := os.ReadFile(l.path)
	if err != nil {
		return fmt.Errorf("reading the revocation list: %w", err)
	}
	if l.revoked != nil && bytes.Equal(content, l.content) {
		return nil
	}
	lists, err := parse(content)
	if err != nil {
		return fmt.Errorf("the revocation list %s %w: get a fresh copy from its authority", l.path, err)
	}
	if err := l.checkIssuers(lists); err != nil {
		return err
	}
	l.content, l.revoked = content, map[certificateID]bool{}
	for _, list := range lists {
		issuer := canonical(list.TBSCertList.Issuer)
		for _, entry := range list.TBSCertList.RevokedCertificates {
			l.revoked[certificateID{issuer, entry.SerialNumber.String()}] = true
		}
	}
	return nil
}

// signedList is deprecated, but its successor cannot read version 1.
type signedList = pkix.CertificateList //nolint:staticcheck // see above

// parse takes one list in DER, or any number in PEM among other blocks.
func parse(content []byte) ([]*signedList, error) {
	const kind = "X509 CRL"
	var list signedList
	if rest, err := asn1.Unmarshal(content, &list); err == nil && len(rest) == 0 {
		return []*signedList{&list}, nil
	}
	text, _, _ := transform.Bytes(unicode.BOMOverride(transform.Nop), content)
	// A block must start on a line of its own, which joining files can undo.
	text = []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n", "-----BEGIN", "\n-----BEGIN").Replace(string(text)))
	var lists []*signedList
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != kind {
			continue
		}
		list := new(signedList)
		if _, err := asn1.Unmarshal(block.Bytes, list); err != nil {
			return nil, fmt.Errorf("is damaged (%w)", err)
		}
		lists = append(lists, list)
	}
	switch {
	case bytes.Count(text, []byte(kind+"-")) != 2*len(lists): // pem.Decode passes over a broken block
		return nil, errors.New("is cut short or damaged")
	case len(lists) == 0:
		return nil, errors.New("holds no PEM block of type " + kind)
	}
	return lists, nil
}

// checkIssuers lets further lists pass unverified. They may be those of
// intermediate authorities, and a list can only turn peers away.
func (l *List) checkIssuers(lists []*signedList) error {
	if len(l.authorities) == 0 {
		return nil
	}
	for _, list := range lists {
		for _, authority := range l.authorities {
			err := authority.CheckCRLSignature(list) //nolint:staticcheck // its successor demands cRLSign
			_, outdated := errors.AsType[x509.InsecureAlgorithmError](err)
			if (err == nil || outdated) && nameOf(authority.RawSubject) == canonical(list.TBSCertList.Issuer) {
				return nil
			}
		}
	}
	return fmt.Errorf("the revocation list %s, from %q, is not signed by an authority in ca-cert.pem: "+
		"put the right list there, or add the certificate of an intermediate authority that signed it to ca-cert.pem", l.path, lists[0].TBSCertList.Issuer)
}

// nameOf makes equal the encodings that one name can have.
func nameOf(der []byte) string {
	var name pkix.RDNSequence
	if _, err := asn1.Unmarshal(der, &name); err != nil {
		return string(der)
	}
	return canonical(name)
}

func canonical(name pkix.RDNSequence) string { return strings.ToLower(name.String()) }
