package nbdclient

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"dedupvol/internal/store/nbdclient/peertest"
)

// authority issues certificates into a directory.
type authority struct {
	t           *testing.T
	dir         string
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

const serverSerial = 2

func newAuthority(t *testing.T) *authority {
	a := &authority{t: t, dir: t.TempDir()}
	a.issue("ca", 1)
	a.issue("server", serverSerial)
	a.issue("client", 3)
	return a
}

func (a *authority) save(name, kind string, der []byte, err error) {
	expect(a.t, err, nil)
	expect(a.t, os.WriteFile(filepath.Join(a.dir, name+".pem"), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600), nil)
}

// issue makes the authority's own certificate first.
func (a *authority) issue(name string, serial int64) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	expect(a.t, err, nil)
	certificate := &x509.Certificate{
		SerialNumber: big.NewInt(serial), Subject: pkix.Name{CommonName: name}, DNSNames: []string{"localhost"},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), BasicConstraintsValid: true,
	}
	if a.key == nil {
		certificate.IsCA, certificate.KeyUsage, certificate.SubjectKeyId = true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign, []byte{1}
		a.certificate, a.key = certificate, key
	}
	der, err := x509.CreateCertificate(rand.Reader, certificate, a.certificate, key.Public(), a.key)
	a.save(name+"-cert", "CERTIFICATE", der, err)
	der, err = x509.MarshalPKCS8PrivateKey(key)
	a.save(name+"-key", "PRIVATE KEY", der, err)
}

func TestTLS(t *testing.T) {
	t.Parallel()
	ours, stranger := newAuthority(t), newAuthority(t)
	server := peertest.New(t)
	secure := "nbds+unix:///?socket=" + server.Socket() + "&tls-certificates="

	path := image(t, mib)
	server.QEMU("--object", "tls-creds-x509,id=tls,endpoint=server,dir="+ours.dir, "--tls-creds=tls", path)
	checkAgainstImage(t, dial(t, secure+ours.dir), path)

	server.Nbdkit("--tls=require", "--tls-verify-peer", "--tls-certificates="+ours.dir, "file", path)
	checkAgainstImage(t, dial(t, secure+ours.dir), path)
	expectRefusal(t, server.URI(), "requires TLS")

	server.Nbdkit("--tls=require", "--tls-certificates="+ours.dir, "file", path)
	expectRefusal(t, secure+stranger.dir, "unknown authority")
	expectRefusal(t, secure+ours.dir+"&tls-hostname=other", "not other")
	expectRefusal(t, secure+t.TempDir(), "ca-cert.pem")
	expect(t, dial(t, secure+stranger.dir+"&tls-verify-peer=0").Flush(), nil)
	list, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number:                    big.NewInt(1),
		RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: big.NewInt(serverSerial), RevocationTime: time.Now()}},
	}, ours.certificate, ours.key)
	ours.save("ca-crl", "X509 CRL", list, err)
	expectRefusal(t, secure+ours.dir, "revoked")
	version1 := exec.Command("sh", "-ec", `: >index; printf '[ca]\ndefault_ca=d\n[d]\ndatabase=index\ndefault_md=sha256\n' >config
		ca="openssl ca -config config -cert ca-cert.pem -keyfile ca-key.pem"
		$ca -revoke server-cert.pem; $ca -gencrl -crldays 1 | cat ca-cert.pem - >ca-crl.pem`)
	version1.Dir = ours.dir
	expect(t, version1.Run(), nil)
	expectRefusal(t, secure+ours.dir, "is revoked")

	server.Nbdkit("--tls=off", "file", path)
	expectRefusal(t, secure+ours.dir, "does not offer TLS")
}
