apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: dedupvol
provisioner: csi.dedupvol.local
parameters:
  csi.storage.k8s.io/fstype: ext4 # or xfs
# A volume stays on one node, so the scheduler must choose that for the first pod.
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
reclaimPolicy: Delete
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: dedupvol
driver: csi.dedupvol.local
deletionPolicy: Delete
