//go:build cluster

package cluster

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"dedupvol/csi/internal/rig"
)

var sidecars = flag.String("sidecars", "", "the directory that build-sidecars has filled")

func TestMain(m *testing.M) { rig.Main(m, rig.ServerVariable, rig.DriverVariable) }

// plane is a control plane on loopback.
type plane struct {
	*testing.T
	dir, address string
	admin        string // the path of a kubeconfig
}

func newPlane(t *testing.T) *plane {
	p := &plane{T: t, dir: rig.Dir(t, ""), address: freeAddress(t)}
	store, peers, token := "http://"+freeAddress(t), "http://"+freeAddress(t), rand.Text()
	p.start("etcd", "--data-dir", p.dir+"/etcd", "--unsafe-no-fsync", "--listen-client-urls", store, "--advertise-client-urls", store,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster", "default="+peers)

	key, err := rsa.GenerateKey(rand.Reader, 2048)
	rig.Must(t, err)
	keyFile := p.file("accounts.key", string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})))
	host, port, _ := strings.Cut(p.address, ":")
	p.start("kube-apiserver", "--etcd-servers", store, "--bind-address", host, "--secure-port", port, "--cert-dir", p.dir,
		"--advertise-address", host, "--endpoint-reconciler-type", "none", "--service-cluster-ip-range", "10.0.0.0/24",
		"--authorization-mode", "RBAC", "--token-auth-file", p.file("tokens", token+",admin,admin,system:masters\n"), "--allow-privileged",
		"--service-account-key-file", keyFile, "--service-account-signing-key-file", keyFile, "--service-account-issuer", "https://"+p.address,
		"--disable-admission-plugins", "TaintNodesByCondition") // no kubelet will say that a node is ready
	p.admin = p.kubeconfig("admin", token)
	rig.Await(t, "the API server", func() bool { return p.command("get", "--raw", "/readyz").Run() == nil })

	common := []string{"--kubeconfig", p.admin, "--secure-port", "0", "--leader-elect=false"}
	p.start("kube-scheduler", common...)
	p.start("kube-controller-manager", append(common, "--controllers",
		"daemonset,serviceaccount,persistentvolume-binder,pvc-protection,pv-protection")...)
	p.kubectl("apply", "-f", filepath.Join(*sidecars, "crds"))
	p.kubectl("wait", "--for=condition=Established", "crd", "--all")
	p.start(filepath.Join(*sidecars, "snapshot-controller"), "--kubeconfig", p.admin, "--enable-distributed-snapshotting", "--feature-gates=CSIVolumeGroupSnapshot=false")
	return p
}

func freeAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Must(t, err)
	defer listener.Close()
	return listener.Addr().String()
}

func (p *plane) start(name string, arguments ...string) {
	p.Helper()
	rig.Start(p, exec.Command(name, arguments...))
}

func (p *plane) file(name, text string) string {
	path := filepath.Join(p.dir, name)
	rig.Must(p, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (p *plane) kubeconfig(name, token string) string {
	return p.file(name+".kubeconfig", fmt.Sprintf(`{"apiVersion": "v1", "kind": "Config", "current-context": "test",
		"clusters": [{"name": "test", "cluster": {"server": "https://%s", "certificate-authority": %q}}],
		"users": [{"name": "test", "user": {"token": %q}}],
		"contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}]}`, p.address, p.dir+"/apiserver.crt", token))
}

func (p *plane) command(arguments ...string) *exec.Cmd {
	return exec.Command("kubectl", append([]string{"--kubeconfig", p.admin, "--cache-dir", p.dir + "/cache"}, arguments...)...)
}

func (p *plane) kubectl(arguments ...string) string {
	p.Helper()
	words := p.command(arguments...).Args
	return strings.TrimSpace(rig.Run(p, words[0], words[1:]...))
}

// apply also fails on an unknown field, and on a warning.
func (p *plane) apply(manifest string) {
	p.Helper()
	p.kubectl("apply", "--validate=strict", "--warnings-as-errors", "-f", p.file("manifest.yaml", manifest))
}

// await waits until a JSONPath of some objects has a text in it.
func (p *plane) await(objects, path, want string) {
	p.Helper()
	rig.Await(p, fmt.Sprintf("%s to have %q at %s", objects, want, path), func() bool {
		got, _ := p.command(append(strings.Fields("get "+objects), "-o", "jsonpath={"+path+"}")...).Output() // it may not exist yet
		return strings.Contains(string(got), want)
	})
}
