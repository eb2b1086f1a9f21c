# The units under a real systemd, through two boots. The test sets OLD_DEB, NEW_DEB and NOISE.
. "${BASH_SOURCE%/*}/systemd-lib.sh"

set_up() {
	make_root
	cp "$NOISE" noise

	# Like a database, or a virtual machine, it knows nothing of the server and writes as it stops.
	cat >etc/systemd/system/slow.service <<-EOF
		[Service]
		WorkingDirectory=/mnt/hand
		ExecStart=sleep infinity
		ExecStop=sleep 3
		ExecStop=cp /noise last-words
		ExecStop=nbdcopy /noise nbd+unix:///vm?socket=/var/lib/dedupvol/nbd.sock
	EOF
}

server_pid() { inside systemctl show -p MainPID --value dedupvol; }
server_is_not() { [[ $(server_pid) != "$1" ]] && inside systemctl --quiet is-active dedupvol; }

first_boot() {
	power_on
	inside dpkg -i "$OLD_DEB"
	inside sh -ec '
		dedupvol pool create /dev/vda
		for name in fstab hand vm; do dedupvol volume create $name --size 64M; done
		systemctl start dedupvol

		mkfs.ext4 -q "$(dedupvol attach fstab --at-boot)"
		mkdir -p /mnt/fstab /mnt/hand
		echo "/dev/dedupvol/fstab /mnt/fstab ext4 defaults 0 0" >/etc/fstab
		systemctl daemon-reload
		systemctl start mnt-fstab.mount

		echo , | sfdisk -q "$(dedupvol attach hand)"
		until [ -b /dev/dedupvol/hand-part1 ]; do sleep 0.2; done
		mkfs.ext4 -q /dev/dedupvol/hand-part1
		mount /dev/dedupvol/hand-part1 /mnt/hand
		systemctl start slow'
	says dedupvol-nbd inside systemctl list-units --state=active 'dedupvol-nbd*'
}

# outlives COMMAND... wants the command to replace the server, and the mounts to work afterwards.
outlives() {
	local before
	before=$(server_pid)
	inside "$@"
	eventually server_is_not "$before"
	inside sh -ec 'for mount in fstab hand; do dd if=/noise of=/mnt/$mount/probe bs=4k count=1 conv=fsync status=none; done'
}

restarts() {
	outlives systemctl restart dedupvol
	outlives systemctl kill --kill-who=main --signal=QUIT dedupvol # Go exits as after a panic
	outlives dpkg -i "$NEW_DEB"
}

timers() {
	inside dedupvol snapshot create vm@mine
	inside sh -c 'echo DEDUPVOL_KEEP=--keep-last=1 >/etc/default/dedupvol'
	inside dedupvol snapshot create vm@auto-old
	inside systemctl start dedupvol-snapshot@vm
	inside systemctl start dedupvol-prune@vm dedupvol-scrub
	[[ $(inside dedupvol snapshot list vm | awk 'NR > 1 { printf "%s ", $1 }') =~ ^vm@mine\ vm@auto-[0-9-]+\ $ ]]
}

shut_down() {
	inside sh -ec 'cp /noise /mnt/fstab/unsynced; cp /noise /mnt/hand/unsynced'
	power_off
}

second_boot() {
	power_on
	inside sh -ec '
		cmp /noise /mnt/fstab/unsynced
		dedupvol attach hand
		if dumpe2fs -h /dev/dedupvol/hand-part1 | grep needs_recovery; then false; fi
		mount /dev/dedupvol/hand-part1 /mnt/hand
		cmp /noise /mnt/hand/unsynced
		cmp /noise /mnt/hand/last-words
		cmp -n "$(stat -c %s /noise)" /noise "$(dedupvol attach vm)"'
	if dmesg | grep 'recovery complete'; then false; fi
	power_off
}

step set_up
step first_boot
step restarts
step timers
step shut_down
step second_boot
