// Package cluster runs the manifests against the control plane of Kubernetes and the real
// sidecars. It has no kubelet, so nothing is mounted. See `make test-csi-cluster`.
package cluster
