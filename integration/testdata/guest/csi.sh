# Runs the CSI driver's tests from csi/e2e/guest. The test sets CSI_DRIVER, CSI_TESTS and NAMES.
export DEDUPVOL_TEST_BINARY=$BINARY DEDUPVOL_CSI_TEST_BINARY=$CSI_DRIVER SCRATCH_DISK=/dev/vda

set_up() {
	load_driver nbd
	mount --mkdir -t tmpfs shm /dev/shm # for the tail, with which devices outlive a killed server
}

csi_test() { "$CSI_TESTS" -test.v -test.run "^Test$1\$" | tee /run/test.log && grep -q -- "--- PASS: Test$1 " /run/test.log; }

step set_up
for name in $NAMES; do step csi_test "$name"; done
