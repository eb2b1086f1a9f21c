// Package integration tests the built dedupvol binary with other people's clients: QEMU, libnbd,
// fio, nbdkit, and the Linux NBD driver in an emulated guest. `make deps` installs them.
//
// Every pool that a test makes is checked with `dedupvol check` when the test ends.
package integration
