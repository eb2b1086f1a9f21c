# The CSI driver with a server that systemd runs. The test sets CSI_DRIVER, CSI_TESTS and DEB.
. "${BASH_SOURCE%/*}/systemd-lib.sh"

under_systemd() {
	power_on
	inside dpkg -i "$DEB"
	inside sh -ec 'dedupvol pool create /dev/vda; systemctl start dedupvol'
	says '--- PASS: TestUnderSystemd' inside env DEDUPVOL_TEST_BINARY=/usr/bin/dedupvol DEDUPVOL_CSI_TEST_BINARY="$CSI_DRIVER" \
		"$CSI_TESTS" -test.v -test.run '^TestUnderSystemd$'
	power_off
}

step make_root
step under_systemd
