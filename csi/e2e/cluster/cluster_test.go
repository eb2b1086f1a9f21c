//go:build cluster

package cluster

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"dedupvol/csi/internal/driver"
	"dedupvol/csi/internal/rig"
)

// node runs the containers of the driver's pod as plain processes, and does the rest of what
// the kubelet and the registrar would do to make the driver known.
type node struct {
	pool      *rig.Pool
	processes map[string]*rig.Process
}

// pod is as much of the driver's pod as its processes need.
type pod struct {
	Metadata struct{ Name, Namespace string }
	Spec     struct {
		ServiceAccountName string
		Containers         []struct {
			Name, Image string
			Args        []string
			Env         []struct {
				Name      string
				ValueFrom struct{ FieldRef struct{ FieldPath string } }
			}
		}
	}
}

func (p *plane) addNode(name string) node {
	p.apply(fmt.Sprintf(`{"apiVersion": "v1", "kind": "Node", "metadata": {"name": %q, "labels": {"kubernetes.io/os": "linux"}},
		"status": {"capacity": {"cpu": "4", "memory": "8Gi", "pods": "100"}}}`, name))
	p.kubectl("label", "node", name, "csi.dedupvol.local/pool=true")
	pods := "pods --namespace dedupvol --field-selector spec.nodeName=" + name
	p.await(pods, ".items[*].metadata.name", "dedupvol-csi")
	var own pod
	rig.Must(p, json.Unmarshal([]byte(p.kubectl(append(strings.Fields("get "+pods), "-o", "jsonpath={.items[0]}")...)), &own))
	account := p.kubeconfig(name, p.kubectl("create", "token", own.Spec.ServiceAccountName, "--namespace", own.Metadata.Namespace))
	fields := map[string]string{"spec.nodeName": name, "metadata.name": own.Metadata.Name, "metadata.namespace": own.Metadata.Namespace}

	dir := rig.Dir(p, "")
	n := node{rig.NewPool(p, dir, ""), map[string]*rig.Process{}}
	for _, container := range own.Spec.Containers {
		image, _, _ := strings.Cut(path.Base(container.Image), ":")
		command := exec.Command(filepath.Join(*sidecars, image), "--kubeconfig", account)
		switch container.Name {
		case "registrar":
			continue
		case "driver":
			command = exec.Command(os.Getenv(rig.DriverVariable))
		}
		command.Env = []string{"PATH=" + os.Getenv("PATH")}
		replacements := []string{"/csi/", dir + "/", "/pool", n.pool.Dir}
		for _, variable := range container.Env {
			value := fields[variable.ValueFrom.FieldRef.FieldPath]
			command.Env, replacements = append(command.Env, variable.Name+"="+value), append(replacements, "$("+variable.Name+")", value)
		}
		for _, argument := range container.Args {
			command.Args = append(command.Args, strings.NewReplacer(replacements...).Replace(argument))
		}
		n.processes[container.Name] = rig.Start(p, command)
		n.processes[container.Name].AwaitSocket(dir + "/csi.sock")
	}

	info, err := rig.Dial(p, dir+"/csi.sock").NodeGetInfo(p.Context(), &csi.NodeGetInfoRequest{})
	rig.Must(p, err)
	p.kubectl("label", "node", name, driver.TopologyKey+"="+info.GetAccessibleTopology().GetSegments()[driver.TopologyKey])
	p.apply(fmt.Sprintf(`{"apiVersion": "storage.k8s.io/v1", "kind": "CSINode", "metadata": {"name": %q},
		"spec": {"drivers": [{"name": %q, "nodeID": %q, "topologyKeys": [%q]}]}}`, name, driver.Name, info.GetNodeId(), driver.TopologyKey))
	return n
}

// volumes returns the sizes of the volumes in the node's pool, by name.
func (n node) volumes(t *testing.T) map[string]int64 {
	var list []struct {
		Name      string `json:"name"`
		SizeBytes int64  `json:"size_bytes"`
	}
	rig.Must(t, json.Unmarshal([]byte(n.pool.Run("volume", "list", "--json")), &list))
	sizes := map[string]int64{}
	for _, v := range list {
		sizes[v.Name] = v.SizeBytes
	}
	return sizes
}

func TestTheManual(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/kubernetes.md")
	rig.Must(t, err)
	examples := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(string(manual), -1)
	if len(examples) != 3 {
		t.Fatalf("the manual has %d examples", len(examples))
	}
	seed, snapshot, reader := examples[0][1], examples[1][1], examples[2][1]

	p := newPlane(t)
	p.apply(p.kubectl("kustomize", "../../deploy"))
	first, second := p.addNode("node1"), p.addNode("node2")
	wantBound := func(claim, pod, nodeName string, n node, gib int64) (volume string) {
		t.Helper()
		p.await("pvc "+claim, ".status.phase", "Bound")
		p.await("pod "+pod, ".spec.nodeName", nodeName)
		volume = p.kubectl("get", "pvc", claim, "-o", "jsonpath={.spec.volumeName}")
		if got := n.volumes(t); got["csi-"+volume] != gib<<30 {
			t.Errorf("%s is bound to %s, and the pool of %s has %v", claim, volume, nodeName, got)
		}
		return volume
	}

	p.apply(seed)
	wantBound("golden", "seed", "node1", first, 10)
	p.apply(strings.NewReplacer("golden", "other", "name: seed}", "name: other}", "node1", "node2").Replace(seed))
	wantBound("other", "other", "node2", second, 10)
	p.apply(snapshot)
	p.await("volumesnapshot golden-1", ".status.readyToUse", "true")
	p.apply(reader)
	volume := wantBound("copy", "reader", "node1", first, 20)

	fromClaim := regexp.MustCompile(`dataSource: .*`).ReplaceAllString(reader, "dataSource: {kind: PersistentVolumeClaim, name: golden}")
	p.apply(strings.NewReplacer("copy", "twin", "reader", "twin").Replace(fromClaim))
	wantBound("twin", "twin", "node1", first, 20)
	p.apply(strings.NewReplacer("copy", "astray", "reader", "astray", "node1", "node2").Replace(reader))
	p.await("events --field-selector involvedObject.name=astray", ".items[*].message", "a clone must be on the node of its source")

	// The rest of a growth is the kubelet's.
	p.kubectl("patch", "pvc", "copy", "-p", `{"spec": {"resources": {"requests": {"storage": "30Gi"}}}}`)
	p.await("pv "+volume, ".spec.capacity.storage", "30Gi")
	p.await("pvc copy", ".status.conditions[*].type", "FileSystemResizePending")

	p.kubectl("delete", "pods", "--all", "--force")
	p.kubectl("delete", "pvc", "--all", "--timeout=3m")
	rig.Await(t, "only the snapshot to be left", func() bool { return len(first.volumes(t)) == 1 && len(second.volumes(t)) == 0 })
	p.kubectl("delete", "volumesnapshot", "--all", "--timeout=3m")
	rig.Await(t, "the snapshot to be deleted", func() bool { return len(first.volumes(t)) == 0 })
	p.kubectl("wait", "--for=delete", "pv", "--all", "--timeout=3m")

	for _, n := range []node{first, second} {
		for name, process := range n.processes {
			if refusal := regexp.MustCompile(".*forbidden.*").FindString(process.Log()); refusal != "" {
				t.Errorf("the %s lacks a permission: %s", name, refusal)
			}
		}
	}
}
