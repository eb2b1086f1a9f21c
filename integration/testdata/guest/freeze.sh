# --freeze on the kernel's NBD driver: it takes a volume's own mount, and no other's.

set_up() {
	dedupvol pool create /dev/vda
	serve
	load_driver nbd
	load_driver btrfs
}

# only_for VOLUME OTHER wants the mount /run/VOLUME to be frozen for the first and refused for the second.
only_for() {
	dedupvol snapshot create --freeze "/run/$1" "$1"
	refused "cannot freeze" dedupvol snapshot create --freeze "/run/$1" "$2"
}

attached() {
	local device
	mount_new ext4 first 32M
	dedupvol snapshot create --freeze /run/first first@base
	dedupvol snapshot clone first@base clone
	only_for first clone
	dedupvol volume rename first renamed
	dedupvol volume create first --size 32M
	dedupvol snapshot create --freeze /run/first renamed
	refused "cannot freeze" dedupvol snapshot create --freeze /run/first first
}

plain_client() {
	nbd-client -unix "$DEDUPVOL_POOL/nbd.sock" /dev/nbd7 -name clone
	mount --mkdir /dev/nbd7 clone
	only_for clone renamed
}

btrfs_on_a_partition() {
	local device
	dedupvol volume create parted --size 256M
	device=$(dedupvol attach parted)
	echo , | sfdisk -q "$device"
	make_fs btrfs "${device}p1"
	mount --mkdir "${device}p1" parted
	only_for parted renamed
}

step set_up
step attached
step plain_client
step btrfs_on_a_partition
