# Keeps ext4 and XFS busy until the test cuts the power. The test sets NOISE and FILE_BYTES.

set_up() {
	load_driver nbd
	dedupvol pool create /dev/vda /dev/vdb
	serve
	for fs in ext4 xfs; do mount_new "$fs" "$fs" 512M; done
}

# File N holds the Nth piece of NOISE. It is reported only once it and its name are durable.
write_synced() {
	local n
	for ((n = 0; ; n++)); do
		dd if="$NOISE" of="$1/synced.$n" bs="$FILE_BYTES" skip="$n" count=1 iflag=fullblock status=none || return
		sync "$1/synced.$n" "$1" || return
		echo "synced on $1"
	done
}

# Data and names that nobody syncs. Direct I/O gets the data as far as the server.
churn() {
	local n
	for ((n = 0; ; n++)); do
		mkdir "$1/churn.$n" || return
		dd if=/dev/urandom of="$1/churn.$n/file" bs=64k count=4 oflag=direct status=none || return
		rm -rf "$1/churn.$((n - 3))" || return
	done
}

step set_up
for fs in ext4 xfs; do
	write_synced "$fs" &
	churn "$fs" &
done
wait -n
echo "workload ended"
show_logs
