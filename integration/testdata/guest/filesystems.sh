# Real file systems over the kernel's NBD driver. The test sets TREE, NOISE and QUICK_START.

set_up() {
	cp -r "$TREE" /run/tree
	cp "$NOISE" /run/tree/noise
	dedupvol pool create /dev/vda
	serve
}

attach_without_driver() {
	dedupvol volume create early --size 1M
	refused nbdfuse dedupvol attach early
	load_driver nbd
	load_driver btrfs
}

# This drives nbd-client by hand, with its default 512-byte blocks.
round_trip() {
	local fs=$1 before after
	dedupvol volume create "$fs" --size 512M
	nbd-client -unix "$DEDUPVOL_POOL/nbd.sock" /dev/nbd0 -name "$fs" -connections 2
	make_fs "$fs" /dev/nbd0
	mount --mkdir -t "$fs" /dev/nbd0 "$fs"
	cp -r tree "$fs/kept"
	cp -r tree "$fs/dropped"
	sync -f "$fs"
	rm -r "$fs/dropped"
	umount "$fs"

	mount -t "$fs" /dev/nbd0 "$fs"
	before=$(figure logical_bytes)
	fstrim "$fs"
	umount "$fs"
	after=$(figure logical_bytes)
	echo "fstrim took logical_bytes from $before to $after"
	((before - after >= $(stat -c %s tree/noise)))

	mount -t "$fs" /dev/nbd0 "$fs"
	diff -r tree "$fs/kept"
	umount "$fs"
	check_fs "$fs" /dev/nbd0
	nbd-client -d /dev/nbd0
}

huge_mkfs() {
	local before after device
	before=$(figure unique_bytes)
	dedupvol volume create huge --size 2T
	device=$(dedupvol attach huge)
	[[ $(blockdev --getsize64 "$device") == $((2 << 40)) ]]
	# The driver must know that the disk has a cache and takes discards.
	[[ $(<"/sys/block/${device#/dev/}/queue/write_cache") == "write back" ]]
	(($(<"/sys/block/${device#/dev/}/queue/discard_max_bytes") > 0))
	time make_fs ext4 "$device"
	dumpe2fs -h "$device" 2>/dev/null | grep -c 'state: *clean' >/dev/null
	dedupvol detach "$device"
	[[ $(<"/sys/block/${device#/dev/}/size") == 0 ]]
	after=$(figure unique_bytes)
	echo "it stores $((after - before)) bytes"
	((after > before && after - before < 64 << 20))
	dedupvol volume delete huge
}

freeze() {
	local device snapshot
	device=$(dedupvol attach ext4)
	mount "$device" ext4
	refused mounted dedupvol detach ext4
	# Only the freeze brings this from the page cache to the volume.
	cp tree/noise ext4/unsynced
	dedupvol snapshot create --freeze /run/ext4 ext4@frozen
	timeout 60 touch ext4/thawed
	refused already dedupvol snapshot create --freeze /run/ext4 ext4@frozen
	timeout 60 touch ext4/thawed-after-failure

	snapshot=$(dedupvol attach ext4@frozen)
	[[ $snapshot != "$device" && $(blockdev --getro "$snapshot") == 1 ]]
	check_fs ext4 "$snapshot"
	mount --mkdir -o ro "$snapshot" frozen
	cmp tree/noise frozen/unsynced
	[[ ! -e frozen/thawed ]]
	umount frozen ext4
	dedupvol detach ext4@frozen
	dedupvol detach ext4
}

drain() {
	local device migration copies=0
	device=$(dedupvol attach xfs)
	mount "$device" xfs
	dedupvol device add /dev/vdb
	dedupvol migrate --from dev1 --rate 4M 2>/run/migrate.log &
	migration=$!
	while [[ -e /proc/$migration ]]; do
		copies=$((copies + 1))
		dd if=tree/noise of="xfs/copy$copies" bs=1M iflag=skip_bytes skip="$copies" conv=fsync status=none
	done
	wait "$migration" || { cat /run/migrate.log; false; }
	echo "$copies files were written during the drain"
	((copies > 0))
	dedupvol device remove dev1
	blkdiscard -f /dev/vda

	umount xfs
	mount "$device" xfs
	diff -r tree xfs/kept
	for (( ; copies > 0; copies--)); do cmp -i "$copies:0" tree/noise "xfs/copy$copies"; done
	umount xfs
	check_fs xfs "$device"
	dedupvol detach xfs
}

quick_start() {
	DEDUPVOL_POOL=/run/quickstart
	# The driver is loaded, and this kernel's modules are not where modprobe looks.
	modprobe() { [[ -d /sys/module/$1 ]]; }
	. "$QUICK_START"
	tear_down
}

step set_up
step attach_without_driver
for fs in ext4 xfs btrfs; do step round_trip "$fs"; done
step huge_mkfs
step freeze
step drain
step tear_down
step quick_start
