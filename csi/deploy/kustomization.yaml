apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [rbac.yaml, driver.yaml, classes.yaml]
images:
  # Name the image that you have built from ../Containerfile.
  - name: dedupvol-csi
    newName: localhost/dedupvol-csi
    newTag: devel
