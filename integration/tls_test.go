package integration

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"path/filepath"
	"testing"
	"time"
)

type authority struct {
	t           *testing.T
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

func newAuthority(t *testing.T, name string) *authority {
	t.Helper()
	a := &authority{t: t}
	a.certificate, a.key = a.sign(&x509.Certificate{Subject: pkix.Name{CommonName: name}, IsCA: true, KeyUsage: x509.KeyUsageCertSign})
	return a
}

// sign makes a key and its certificate. An authority that has none yet signs its own.
func (a *authority) sign(template *x509.Certificate) (*x509.Certificate, *ecdsa.PrivateKey) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(a.t, err)
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	template.BasicConstraintsValid = true
	parent, signer := a.certificate, a.key
	if parent == nil {
		parent, signer = template, key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	must(a.t, err)
	certificate, err := x509.ParseCertificate(der)
	must(a.t, err)
	return certificate, key
}

func writePEM(t *testing.T, path, kind string, der []byte) {
	t.Helper()
	writeFile(t, path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

// trust returns a new directory, in the layout of QEMU and nbdkit, that holds only ca-cert.pem.
func (a *authority) trust() string {
	dir := scratch(a.t)
	writePEM(a.t, filepath.Join(dir, "ca-cert.pem"), "CERTIFICATE", a.certificate.Raw)
	return dir
}

// issue adds a "server" or "client" certificate and its key to dir.
func (a *authority) issue(dir, role string, usage x509.ExtKeyUsage) string {
	certificate, key := a.sign(&x509.Certificate{
		Subject:     pkix.Name{CommonName: role},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		KeyUsage:    x509.KeyUsageDigitalSignature | x509.KeyUsageKeyEncipherment,
		ExtKeyUsage: []x509.ExtKeyUsage{usage},
	})
	der, err := x509.MarshalPKCS8PrivateKey(key)
	must(a.t, err)
	writePEM(a.t, filepath.Join(dir, role+"-cert.pem"), "CERTIFICATE", certificate.Raw)
	writePEM(a.t, filepath.Join(dir, role+"-key.pem"), "PRIVATE KEY", der)
	return dir
}

// revoke has OpenSSL write a ca-crl.pem in dir that names one certificate.
func (a *authority) revoke(certificate, dir string) {
	work := a.trust()
	key, err := x509.MarshalPKCS8PrivateKey(a.key)
	must(a.t, err)
	writePEM(a.t, filepath.Join(work, "ca-key.pem"), "PRIVATE KEY", key)
	run(a.t, "sh", "-ec", `cd "$0"; : >index; printf '[ca]\ndefault_ca=d\n[d]\ndatabase=index\ndefault_md=sha256\n' >config
		ca="openssl ca -config config -cert ca-cert.pem -keyfile ca-key.pem"
		$ca -revoke "$1"; $ca -gencrl -crldays 1 -out "$2/ca-crl.pem"`, work, certificate, dir)
}

func TestTLS(t *testing.T) {
	t.Parallel()
	ca := newAuthority(t, "test authority")
	server := ca.issue(ca.trust(), "server", x509.ExtKeyUsageServerAuth)
	known := ca.issue(ca.trust(), "client", x509.ExtKeyUsageClientAuth)
	stranger := newAuthority(t, "other authority").issue(ca.trust(), "client", x509.ExtKeyUsageClientAuth)
	anonymous := ca.trust()

	address := loopbackAddress(t)
	host, port, err := net.SplitHostPort(address)
	must(t, err)
	uri := func(certificates string) string {
		return "nbds://" + address + "/disk?tls-certificates=" + certificates
	}
	p := newPool(t, 1, 128*mib)
	data := randomBytes(1, 8*mib)
	source := writeFile(t, p.path("source"), data)
	qemuCompare := func(certificates string) *process {
		return launch(t, "qemu-img", "compare", "--object", "tls-creds-x509,id=tls,endpoint=client,dir="+certificates,
			"--image-opts", "driver=file,filename="+source,
			fmt.Sprintf("driver=nbd,host=%s,port=%s,export=disk,tls-creds=tls", host, port))
	}
	p.createVolume("disk", 8*mib)

	p.restart("--listen", address, "--tls-certificates", server)
	run(t, "nbdcopy", "--flush", source, uri(anonymous))
	qemuCompare(anonymous).exits(0)
	launch(t, "nbdinfo", "nbd://"+address+"/disk").fails("TLS")

	p.restart("--listen", address, "--tls-certificates", server, "--tls-verify-peer")
	for _, certificates := range []string{anonymous, stranger} {
		launch(t, "nbdinfo", uri(certificates)).fails()
		qemuCompare(certificates).fails()
	}
	wantContent(t, uri(known), data)
	qemuCompare(known).exits(0)

	// The list is of version 1, and its authority lacks cRLSign.
	revoked := ca.issue(ca.trust(), "client", x509.ExtKeyUsageClientAuth)
	ca.revoke(filepath.Join(revoked, "client-cert.pem"), server)
	p.restart("--listen", address, "--tls-certificates", server, "--tls-verify-peer")
	launch(t, "nbdinfo", uri(revoked)).fails()
	qemuCompare(known).exits(0)
}
