# What the sidecars may do. The driver itself never calls the API server.
apiVersion: v1
kind: Namespace
metadata:
  name: dedupvol
  labels:
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dedupvol-csi
  namespace: dedupvol
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: dedupvol-csi
rules:
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [get, list, watch, create, patch, delete]
  # The provisioner puts a finalizer on a source while it is cloned, and hands a claim back to the scheduler.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, list, watch, update]
  - apiGroups: [""]
    resources: [persistentvolumeclaims/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, patch]
  - apiGroups: [storage.k8s.io]
    resources: [storageclasses]
    verbs: [get, list, watch]
  # Without update, the provisioner puts no finalizer on a snapshot. A restore is one step, and needs none.
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshots]
    verbs: [get]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotclasses]
    verbs: [list, watch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotcontents]
    verbs: [get, list, watch, patch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotcontents/status]
    verbs: [update, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: dedupvol-csi
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: dedupvol-csi}
subjects:
  - {kind: ServiceAccount, name: dedupvol-csi, namespace: dedupvol}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: dedupvol-csi
  namespace: dedupvol
rules:
  - apiGroups: [storage.k8s.io]
    resources: [csistoragecapacities]
    verbs: [list, watch, create, update, delete]
  # The provisioner makes its own pod the owner of its node's capacity.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: dedupvol-csi
  namespace: dedupvol
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dedupvol-csi}
subjects:
  - {kind: ServiceAccount, name: dedupvol-csi, namespace: dedupvol}
