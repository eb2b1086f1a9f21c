# The driver and its sidecars, on each node that has the label csi.dedupvol.local/pool=true.
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.dedupvol.local
spec:
  attachRequired: false
  podInfoOnMount: false
  storageCapacity: true
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: dedupvol-csi
  namespace: dedupvol
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: dedupvol-csi
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dedupvol-csi
    spec:
      serviceAccountName: dedupvol-csi
      priorityClassName: system-node-critical
      nodeSelector:
        kubernetes.io/os: linux
        csi.dedupvol.local/pool: "true"
      # A node's volumes must be unmounted and deleted, however the node is tainted.
      tolerations:
        - operator: Exists
      containers:
        - name: driver
          image: dedupvol-csi
          args:
            - --endpoint=unix:///csi/csi.sock
            - --node-id=$(NODE_NAME)
            - --pool=/pool
            - --node-expansion-only
          env:
            - &node-name
              name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          # Only a privileged container may pass its mounts on to the host.
          securityContext:
            privileged: true
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          volumeMounts:
            - &socket {name: plugin, mountPath: /csi}
            - {name: pool, mountPath: /pool, readOnly: true, mountPropagation: HostToContainer}
            - {name: kubelet, mountPath: /var/lib/kubelet, mountPropagation: Bidirectional}
            - {name: dev, mountPath: /dev}

        - name: registrar
          image: registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.18.0
          args:
            - --csi-address=/csi/csi.sock
            - --kubelet-registration-path=/var/lib/kubelet/plugins/csi.dedupvol.local/csi.sock
          securityContext: &unprivileged
            runAsUser: 0 # the driver's socket is root's
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
            seLinuxOptions: {type: spc_t} # SELinux lets no confined container reach a privileged one's socket
          resources: &small
            requests: {cpu: 10m, memory: 32Mi}
          volumeMounts:
            - *socket
            - {name: registration, mountPath: /registration}

        - name: provisioner
          image: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
          args:
            - --csi-address=/csi/csi.sock
            - --node-deployment
            - --strict-topology
            - --immediate-topology=false
            - --enable-capacity
            - --capacity-ownerref-level=0 # a node's capacity goes when its pod does
            - --snapshot-orphan-sweep-interval=0 # it may set no finalizer, so there is none to sweep
            - --timeout=1m
          env:
            - *node-name
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - &namespace
              name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
          securityContext: *unprivileged
          resources: *small
          volumeMounts: [*socket]

        - name: snapshotter
          image: registry.k8s.io/sig-storage/csi-snapshotter:v8.7.1
          args:
            - --csi-address=/csi/csi.sock
            - --node-deployment
            - --feature-gates=CSIVolumeGroupSnapshot=false
          env: [*node-name]
          securityContext: *unprivileged
          resources: *small
          volumeMounts: [*socket]

        # The resizer has no mode for one node, so the nodes elect one. It only records the new
        # size, and the volume's kubelet then has its own driver grow the volume.
        - name: resizer
          image: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            - --leader-election-namespace=$(NAMESPACE)
            - --handle-volume-inuse-error=false # so it need not read the cluster's pods
          env: [*namespace]
          securityContext: *unprivileged
          resources: *small
          volumeMounts: [*socket]
      volumes:
        - name: pool
          hostPath: {path: /var/lib/dedupvol, type: Directory}
        - name: plugin
          hostPath: {path: /var/lib/kubelet/plugins/csi.dedupvol.local, type: DirectoryOrCreate}
        - name: registration
          hostPath: {path: /var/lib/kubelet/plugins_registry, type: Directory}
        - name: kubelet
          hostPath: {path: /var/lib/kubelet, type: Directory}
        - name: dev
          hostPath: {path: /dev, type: Directory}
