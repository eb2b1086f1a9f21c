// Package guest tests the driver on a real kernel. Its tests overwrite /dev/vda, so they are
// built only with the tag `guest`, for the emulated machine that `make test-csi-guest` boots.
package guest
