package nbdserver

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"io"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"dedupvol/internal/nbd"
)

// authority is a directory of certificates for a server and a client.
type authority struct {
	t    *testing.T
	dir  string
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

const clientSerial = 3

func newAuthority(t *testing.T) *authority {
	a := &authority{t: t, dir: t.TempDir()}
	a.issue("ca", 1, &x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign})
	const usage = x509.KeyUsageDigitalSignature | x509.KeyUsageKeyEncipherment
	a.issue("server", 2, &x509.Certificate{
		KeyUsage: usage, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}, IPAddresses: []net.IP{{127, 0, 0, 1}},
	})
	a.issue("client", clientSerial, &x509.Certificate{KeyUsage: usage, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	return a
}

func (a *authority) issue(name string, serial int64, cert *x509.Certificate) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(a.t, err)
	cert.Subject, cert.SerialNumber, cert.BasicConstraintsValid = pkix.Name{CommonName: name}, big.NewInt(serial), true
	cert.NotBefore, cert.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(time.Hour)
	if cert.IsCA {
		a.cert, a.key = cert, key
	}
	der, err := x509.CreateCertificate(rand.Reader, cert, a.cert, key.Public(), a.key)
	a.save(name+"-cert.pem", "CERTIFICATE", der, err)
	if cert.IsCA {
		a.cert, err = x509.ParseCertificate(der)
		must(a.t, err)
	}
	der, err = x509.MarshalPKCS8PrivateKey(key)
	a.save(name+"-key.pem", "PRIVATE KEY", der, err)
}

func (a *authority) save(file, kind string, der []byte, err error) {
	must(a.t, err)
	must(a.t, os.WriteFile(filepath.Join(a.dir, file), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
}

func (a *authority) revoke(serial int64, signer *authority) {
	der, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number:                    big.NewInt(1),
		RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: big.NewInt(serial), RevocationTime: time.Now()}},
	}, signer.cert, signer.key)
	a.save("ca-crl.pem", "X509 CRL", der, err)
}

func (a *authority) listen(f *fixture, verifyPeer bool) string {
	config, err := LoadTLS(a.dir, verifyPeer)
	must(a.t, err)
	return f.listen("tcp", "127.0.0.1:0", config).String()
}

// clientConfig trusts a, and shows the client certificate of identity, if any.
func (a *authority) clientConfig(identity *authority) *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "127.0.0.1"}
	config.RootCAs.AddCert(a.cert)
	if identity != nil {
		pair, err := tls.LoadX509KeyPair(filepath.Join(identity.dir, "client-cert.pem"), filepath.Join(identity.dir, "client-key.pem"))
		must(a.t, err)
		config.Certificates = []tls.Certificate{pair}
	}
	return config
}

func (c *client) startTLS(config *tls.Config) *client {
	c.expect(nbd.OptionStartTLS, nil, nbd.ReplyAck)
	c.Conn = tls.Client(c.Conn, config)
	return c
}

func TestTLSIsForcedOnItsListenerAlone(t *testing.T) {
	a, export, data := newAuthority(t), newFeatured(3<<20), noise(1, 3<<20)
	f := serve(t, export, Options{})
	address := a.listen(f, false)
	for i, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		c := dial(t, "tcp", address).greet(3)
		for _, o := range []nbd.Option{nbd.OptionList, nbd.OptionInfo, nbd.OptionGo, nbd.OptionStructuredReply, nbd.OptionSetMetaContext, 99} {
			c.expect(o, infoData(""), nbd.ReplyTLSRequired)
		}
		equal(t, "opens before TLS", f.backend.opens.Load(), int64(i))
		config := a.clientConfig(nil)
		config.MaxVersion = version
		c.startTLS(config).expect(nbd.OptionStartTLS, nil, nbd.ReplyInvalid)
		c.enter(true).store(0, data)
		equalBytes(t, "read", c.load(0, len(data)), data)
		c.send(commandDisconnect, 0, 0, 0)
		f.settle()
		equal(t, "closes", export.closes.Load(), int64(i+1))
	}
	c := dial(t, "tcp", address).greet(3)
	c.put(encodeOption(nbd.OptionExportName, nil))
	c.expectClosed()
	equalBytes(t, "read without TLS on the other listener", f.connect(false).load(0, 100), data[:100])
}

func TestPlaintextIsNotCarriedIntoTLS(t *testing.T) {
	f := serve(t, newMemory(4096), Options{})
	c := dial(t, "tcp", newAuthority(t).listen(f, false)).greet(3)
	c.put(append(encodeOption(nbd.OptionStartTLS, nil), encodeOption(nbd.OptionGo, infoData(""))...))
	eventually(t, "the client is dropped", func() bool { return f.Stats().Dropped == 1 })
	equal(t, "opens", f.backend.opens.Load(), 0)
}

// Deadlines tick beneath TLS, which would not survive seeing one.
func TestTLSOutlastsPauses(t *testing.T) {
	t.Parallel()
	a := newAuthority(t)
	f := serve(t, newMemory(16<<20), Options{StallTimeout: 2 * time.Second})
	c := dial(t, "tcp", a.listen(f, false)).greet(3).startTLS(a.clientConfig(nil)).enter(false)
	c.send(CommandRead, 0, 0, 16<<20)
	time.Sleep(700 * time.Millisecond)
	equal(t, "bytes read", len(c.receive().data), 16<<20)
	c.store(0, []byte("alive"))
}

func TestClientCertificates(t *testing.T) {
	a := newAuthority(t)
	f := serve(t, newMemory(4096), Options{})
	admitted := func(identity *authority) bool {
		c := dial(t, "tcp", a.listen(f, true)).greet(3).startTLS(a.clientConfig(identity))
		_, err := c.Write(encodeOption(nbd.OptionList, nil))
		if err == nil {
			_, err = io.ReadFull(c, make([]byte, 20))
		}
		return err == nil
	}
	equal(t, "signed", admitted(a), true)
	equal(t, "anonymous", admitted(nil), false)
	equal(t, "signed by a stranger", admitted(newAuthority(t)), false)
	a.revoke(clientSerial+1, a)
	equal(t, "another revoked", admitted(a), true)
	a.revoke(clientSerial, a)
	equal(t, "revoked", admitted(a), false)
}

func TestLoadTLSNamesTheFileAtFault(t *testing.T) {
	for file, spoil := range map[string]func(*authority){
		"server-key.pem": func(a *authority) { must(t, os.Remove(filepath.Join(a.dir, "server-key.pem"))) },
		"ca-cert.pem":    func(a *authority) { a.save("ca-cert.pem", "OTHER", nil, nil) },
		"ca-crl.pem":     func(a *authority) { a.revoke(1, newAuthority(t)) },
	} {
		a := newAuthority(t)
		spoil(a)
		if _, err := LoadTLS(a.dir, true); err == nil || !strings.Contains(err.Error(), file) {
			t.Errorf("with a bad %s: %v", file, err)
		}
	}
}
