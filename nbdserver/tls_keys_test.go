package nbdserver

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"testing"
)

// These scripts make RSA keys and certificates in the directory $1. The first uses the
// templates that QEMU and nbdkit document.
const (
	certtoolKeys = `cd "$1"
for name in ca server client; do certtool --generate-privkey --bits 2048 >$name-key.pem; done
printf '%s\n' 'cn = Authority' ca cert_signing_key >ca.info
certtool --generate-self-signed --load-privkey ca-key.pem --template ca.info --outfile ca-cert.pem
for name in server client; do
	printf '%s\n' 'organization = Example' "cn = $name" 'ip_address = 127.0.0.1' tls_www_$name encryption_key signing_key >$name.info
	certtool --generate-certificate --load-ca-certificate ca-cert.pem --load-ca-privkey ca-key.pem \
		--load-privkey $name-key.pem --template $name.info --outfile $name-cert.pem
done`
	opensslKeys = `cd "$1"
openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=Authority -keyout ca-key.pem -out ca-cert.pem
for name in server client; do
	printf '%s\n' basicConstraints=CA:FALSE extendedKeyUsage=${name}Auth subjectAltName=IP:127.0.0.1 >$name.ext
	openssl req -newkey rsa:2048 -nodes -subj /CN=$name -keyout $name-key.pem -out $name.csr
	openssl x509 -req -in $name.csr -CA ca-cert.pem -CAkey ca-key.pem -extfile $name.ext -out $name-cert.pem
done`
)

func TestGnuTLSClientsWithRSAKeys(t *testing.T) {
	for maker, script := range map[string]string{"certtool": certtoolKeys, "openssl": opensslKeys} {
		t.Run(maker, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			run(t, "sh", "-ec", script, "sh", dir)
			config, err := LoadTLS(dir, true)
			must(t, err)
			config.MinVersion = tls.VersionTLS13
			address := serve(t, newFeatured(1<<20), Options{}).listen("tcp", "127.0.0.1:0", config).(*net.TCPAddr)
			contains(t, run(t, "nbdinfo", "--size", fmt.Sprintf("nbds://%s/?tls-certificates=%s", address, dir)), "1048576")
			contains(t, run(t, "qemu-img", "info", "--object", "tls-creds-x509,id=tls,endpoint=client,dir="+dir, "--image-opts",
				fmt.Sprintf("driver=nbd,server.type=inet,server.host=127.0.0.1,server.port=%d,tls-creds=tls", address.Port)), "1048576")
		})
	}
}

func TestHandshakeVerifiesClientsAsTheConfigSays(t *testing.T) {
	a, stranger := newAuthority(t), newAuthority(t)
	serverOnly := newAuthority(t)
	serverOnly.cert, serverOnly.key = a.cert, a.key
	serverOnly.issue("client", 9, &x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}})
	for name, test := range map[string]struct {
		identity *authority
		change   func(*tls.Config)
		want     string
	}{
		"a signed client":         {a, func(*tls.Config) {}, "client"},
		"no certificate":          {nil, func(*tls.Config) {}, "refused"},
		"another authority":       {stranger, func(*tls.Config) {}, "refused"},
		"a server's certificate":  {serverOnly, func(*tls.Config) {}, "refused"},
		"an unverified one":       {stranger, func(c *tls.Config) { c.ClientAuth = tls.RequireAnyClientCert }, "anonymous"},
		"an optional one, absent": {nil, func(c *tls.Config) { c.ClientAuth = tls.VerifyClientCertIfGiven }, "anonymous"},
		"an optional one, wrong":  {stranger, func(c *tls.Config) { c.ClientAuth = tls.VerifyClientCertIfGiven }, "refused"},
		"a hook that refuses": {a, func(c *tls.Config) {
			c.VerifyPeerCertificate = func(_ [][]byte, chains [][]*x509.Certificate) error {
				if len(chains) == 0 {
					return nil
				}
				return errors.New("no")
			}
		}, "refused"},
	} {
		config, err := LoadTLS(a.dir, true)
		must(t, err)
		test.change(config)
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		client := tls.Client(dial(t, "tcp", listener.Addr().String()).Conn, a.clientConfig(test.identity))
		conn, err := listener.Accept()
		must(t, errors.Join(err, listener.Close()))
		go func() { _ = client.Handshake() }() // the server's verdict is what counts
		got := "anonymous"
		if _, certificate, err := handshakeTLS(conn, config); err != nil {
			got = "refused"
		} else if certificate != nil {
			got = certificate.Subject.CommonName
		}
		equal(t, name, got, test.want)
		must(t, conn.Close())
	}
}
