# The boot after powercut.sh. The test also sets SYNCED_ext4 and SYNCED_xfs, the counts of files reported.

import_pool() {
	load_driver nbd
	dedupvol pool import /dev/vdb /dev/vda
	serve
}

recover() {
	local fs=$1 count=SYNCED_$1 device
	device=$(dedupvol attach "$fs")
	mount --mkdir -t "$fs" "$device" "$fs"
	# The file system must have been caught in use, or the cut proved nothing.
	dmesg | grep -iE "$fs.*(recovery complete|ending recovery)"
	seq -f "$fs/synced.%g" 0 $((${!count} - 1)) | xargs cat | cmp - <(head -c $((${!count} * FILE_BYTES)) "$NOISE")
	echo "${!count} synced files are whole"
	umount "$fs"
	check_fs "$fs" "$device"
	dedupvol detach "$fs"
}

step import_pool
step recover ext4
step recover xfs
step tear_down
