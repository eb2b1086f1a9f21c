package nbdserver

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// revokeWithOpenSSL returns what `openssl ca` writes unless told otherwise: a list of version 1.
func (a *authority) revokeWithOpenSSL(name string) []byte {
	command := exec.Command("sh", "-ec", `: >index; printf '[ca]\ndefault_ca=d\n[d]\ndatabase=index\ndefault_md=sha256\n' >config
		ca="openssl ca -config config -cert ca-cert.pem -keyfile ca-key.pem"
		$ca -revoke "$0"-cert.pem; $ca -gencrl -crldays 1`, name)
	command.Dir = a.dir
	list, err := command.Output()
	must(a.t, err)
	return list
}

func (a *authority) listPath() string { return filepath.Join(a.dir, "ca-crl.pem") }

// verdict says what a server makes of the client's certificate.
func (a *authority) verdict(server *tls.Config) error {
	return server.VerifyConnection(tls.ConnectionState{VerifiedChains: [][]*x509.Certificate{{a.clientConfig(a).Certificates[0].Leaf, a.cert}}})
}

func TestRevocationListsAsToolsAndEditorsWriteThem(t *testing.T) {
	a := newAuthority(t)
	a.issue("ca", 1, &x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCertSign}) // without cRLSign
	a.issue("client", clientSerial, &x509.Certificate{})
	list, other := a.revokeWithOpenSSL("client"), a.revokeWithOpenSSL("server")
	block, _ := pem.Decode(list)
	intermediate := newAuthority(t)
	intermediate.issue("intermediate", 9, &x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCRLSign})
	intermediate.revoke(1, intermediate)
	foreign, err := os.ReadFile(intermediate.listPath())
	must(t, err)
	for name, text := range map[string][]byte{
		"version 1": list, "DER": block.Bytes, "second of two": slices.Concat(other, list),
		"from Windows":                []byte("\ufeff" + strings.ReplaceAll(string(list), "\n", "\r\n")),
		"joined with no line break":   []byte(strings.TrimSpace(string(other)) + string(list)),
		"beside a certificate":        slices.Concat(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: a.cert.Raw}), list),
		"beside another issuer's one": slices.Concat(foreign, list),
	} {
		must(t, os.WriteFile(a.listPath(), text, 0o600))
		if config, err := LoadTLS(a.dir, true); err != nil || a.verdict(config) == nil {
			t.Errorf("%s: the revoked client is not turned away (%v)", name, err)
		}
	}
	for name, text := range map[string][]byte{"empty": nil, "cut": slices.Concat(other, list[:len(list)/2]), "only another issuer's": foreign} {
		must(t, os.WriteFile(a.listPath(), text, 0o600))
		if _, err := LoadTLS(a.dir, true); err == nil || strings.Contains(err.Error(), "remove") {
			t.Errorf("%s: %v", name, err)
		}
	}
	must(t, os.Remove(a.listPath()))
	must(t, os.Symlink("nowhere", a.listPath()))
	if _, err := LoadTLS(a.dir, true); err == nil {
		t.Error("a link to nowhere passes for no list")
	}
}

func TestRevocationNeedsNoRestart(t *testing.T) {
	a := newAuthority(t)
	config, err := LoadTLS(a.dir, true)
	must(t, err)
	must(t, a.verdict(config))
	a.revoke(clientSerial, a)
	equal(t, "admitted once revoked", a.verdict(config) == nil, false)
	must(t, os.Remove(a.listPath()))
	equal(t, "admitted once the list has vanished", a.verdict(config) == nil, false)
	must(t, os.WriteFile(a.listPath(), []byte("garbage"), 0o600))
	equal(t, "admitted under a damaged list", a.verdict(config) == nil, false)
	a.revoke(clientSerial+1, a)
	must(t, a.verdict(config))
}
