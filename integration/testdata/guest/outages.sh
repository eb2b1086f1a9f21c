# Attached devices while their server comes and goes, without systemd. The test sets NOISE.
PIECE=262144

set_up() {
	load_driver nbd
	mount --mkdir -t tmpfs shm /dev/shm
	cp "$NOISE" /run/noise
	dedupvol pool create /dev/vda
	serve
}

# Files hold pieces of the noise. Of each three, one is synced, one reaches the server unflushed,
# and one stays in the page cache.
write_files() {
	local n ways=(conv=fsync oflag=direct conv=notrunc)
	for ((n = 0; ; n++)); do
		[[ ! -e /run/enough ]] || return 0
		dd if=noise of="$1/$n" bs=$PIECE skip=$((n % 32)) count=1 "${ways[n % 3]}" status=none || return
		echo >>"$1.done"
	done
}

written() { wc -l <"$1.done"; }
has_written() { (($(written "$1") >= $2)); }

restarts() {
	local fs signal began device n writers=()
	for fs in ext4 xfs; do
		mount_new "$fs" "$fs" 320M
		touch "$fs.done"
		write_files "$fs" &
		writers+=($!)
	done
	# This timer, not the driver's 30 seconds, decides when a lost request is sent again.
	[[ $(<"/sys/block/${device#/dev/}/queue/io_timeout") == 3000 ]]
	for signal in TERM KILL TERM KILL KILL; do
		began=$SECONDS
		stop_server "$signal"
		serve
		for fs in ext4 xfs; do eventually has_written "$fs" $(($(written "$fs") + 3)); done
		echo "both wrote again $((SECONDS - began)) s after SIG$signal"
	done
	touch /run/enough
	for n in "${writers[@]}"; do wait "$n"; done
	for fs in ext4 xfs; do
		umount "$fs"
		blockdev --flushbufs "/dev/dedupvol/$fs"
		check_fs "$fs" "/dev/dedupvol/$fs"
		mount -t "$fs" "/dev/dedupvol/$fs" "$fs"
		n=$(written "$fs")
		seq -f "$fs/%g" 0 $((n - 1)) | xargs cat | cmp - <(while cat noise; do :; done | head -c $((n * PIECE)))
		echo "$n files on $fs are whole"
	done
	if dmesg | grep 'I/O error'; then false; fi
}

growth() {
	local before writer
	before=$(stat -f -c %b ext4)
	rm /run/enough
	mkdir ext4/more
	write_files ext4/more &
	writer=$!
	dedupvol volume resize ext4 --size 700M
	[[ $(blockdev --getsize64 /dev/dedupvol/ext4) == $((700 << 20)) ]]
	eventually grep -qx 3000 /sys/block/nbd0/queue/io_timeout
	resize2fs /dev/dedupvol/ext4
	touch /run/enough
	wait $writer
	(($(stat -f -c %b ext4) > 2 * before))
	dedupvol volume resize xfs --size 400M
	xfs_growfs xfs >/dev/null
	umount ext4 xfs
	check_fs ext4 /dev/dedupvol/ext4
	dedupvol detach ext4
	dedupvol detach /dev/dedupvol/xfs
	[[ $(</sys/block/nbd0/queue/io_timeout) == 30000 && ! -L /dev/dedupvol/ext4 ]]
}

# put DEVICE and get DEVICE move one block past the page cache.
put() { dd if=noise of="$1" bs=4k count=1 oflag=direct conv=nocreat status=none; }
get() { dd if="$1" bs=4k count=1 iflag=direct status=none | cmp - <(head -c 4k noise); }

identity() {
	local old new
	dedupvol volume create a --size 8M
	exec 7</dev/nbd0
	old=$(dedupvol attach a --block-size 4K)
	exec 7<&-
	[[ $old != /dev/nbd0 && -e /proc/$(keeper_of "$old")/fd/2 && ! /proc/$(keeper_of "$old")/fd/7 -ef /dev/nbd0 ]]
	refused "hide the end" dedupvol volume resize a --size 8389120
	sfdisk -q --no-reread --no-tell-kernel <<<'start=256,size=256' "$old"
	dedupvol detach a
	old=$(dedupvol attach a --block-size 4K)
	[[ -b /dev/dedupvol/a-part1 ]]

	dedupvol volume rename a b
	dedupvol volume create a --size 1M
	refused "not attached" dedupvol detach a
	refused "attached already" dedupvol attach b
	new=$(dedupvol attach a)
	eventually test /dev/dedupvol/b-part1 -ef "${old}p1"
	[[ /dev/dedupvol/a -ef $new && /dev/dedupvol/b -ef $old && ! -L /dev/dedupvol/a-part1 ]]
	says "detached $new" dedupvol detach a

	dedupvol volume set b --exclusive
	refused read-only nbdcopy noise.small "nbd+unix:///b?socket=$DEDUPVOL_POOL/nbd.sock"
	says "$old" dedupvol status
	says "detached $old" dedupvol detach b
}

keeper_of() { grep -lx "${1#/dev/}-keeper" /proc/[0-9]*/comm | cut -d/ -f3; }

# One outage, in which something else happens to each of these volumes.
changes_while_away() {
	local name
	local -A devices
	for name in rolled deleted shrunk renamed orphaned; do
		dedupvol volume create $name --size 1M >/dev/null
		devices[$name]=$(dedupvol attach $name)
		put "${devices[$name]}"
	done
	dedupvol snapshot create rolled@s
	exec 5<"${devices[rolled]}" 6<"${devices[deleted]}" 7<"${devices[shrunk]}"
	kill -9 "$(keeper_of "${devices[orphaned]}")"
	stop_server TERM
	says "waiting for the server" dedupvol status
	refused --force dedupvol detach renamed
	dedupvol snapshot rollback rolled@s
	dedupvol volume delete deleted
	dedupvol volume create deleted --size 1M
	dedupvol volume resize shrunk --size 512K
	dedupvol volume resize shrunk --size 1M
	dedupvol volume rename renamed other
	dedupvol volume resize other --size 2M
	serve 5<&- 6<&- 7<&-

	for name in rolled deleted shrunk; do
		if put "${devices[$name]}" 2>/dev/null; then echo "$name resumed" && false; fi
	done
	get "${devices[renamed]}"
	get "${devices[orphaned]}"
	eventually grep -qx 4096 "/sys/block/${devices[renamed]#/dev/}/size"
	says "deleted or rolled back" dedupvol status
	exec 5<&- 6<&- 7<&-
	for name in rolled deleted shrunk; do says "had failed" dedupvol detach $name; done
	dedupvol detach other
	dedupvol detach orphaned
}

lost_tail() {
	local device snapshot
	dedupvol snapshot create other@s
	device=$(dedupvol attach other)
	snapshot=$(dedupvol attach other@s)
	put "$device"
	stop_server KILL
	rm /dev/shm/dedupvol-tail-*
	serve
	get "$snapshot"
	if put "$device" 2>/dev/null; then false; fi
	says "may have lost writes" dedupvol detach other
	dedupvol detach other@s
}

frozen_server() {
	local device
	device=$(dedupvol attach other --max-pause 1)
	kill -STOP "$(</run/server.pid)"
	if dd if=noise of="$device" bs=2M count=1 oflag=direct status=none 2>/dev/null; then false; fi
	kill -CONT "$(</run/server.pid)"
	says "was away" dedupvol detach other
}

server_stays_away() {
	local impatient device writer
	impatient=$(dedupvol attach other --max-pause 2)
	device=$(dedupvol attach ext4)
	mount "$device" ext4
	stop_server TERM
	dd if=noise of=ext4/stuck bs=4k count=1 conv=fsync status=none 2>/dev/null &
	writer=$!
	if get "$impatient" 2>/dev/null; then false; fi
	[[ -e /proc/$writer/exe ]]
	dedupvol detach --force ext4
	if wait $writer; then false; fi
	umount ext4
	eventually test ! -e "/sys/block/${device#/dev/}/pid"
	serve
	device=$(dedupvol attach ext4)
	mount "$device" ext4
	cmp -n $PIECE noise ext4/0
	umount ext4
	dedupvol detach ext4
}

plain_client() {
	local round n readers
	for round in 1 2; do
		nbd-client -unix "$DEDUPVOL_POOL/nbd.sock" /dev/nbd9 -name xfs
		readers=()
		for n in 1 2 3 4; do
			dd if=/dev/nbd9 of=/dev/null bs=4k iflag=direct status=none 2>/dev/null &
			readers+=($!)
		done
		eventually awk '{ exit $1 < 200 * '$round' }' /sys/block/nbd9/stat
		stop_server TERM
		for n in "${readers[@]}"; do eventually test ! -e "/proc/$n/exe"; done
		serve
		dedupvol detach --force /dev/nbd9
	done
}

no_keeper_is_left() { ! grep -qs -- -keeper /proc/[0-9]*/comm; }

head -c 4k "$NOISE" >/run/noise.small
step set_up
step restarts
step growth
step identity
step changes_while_away
step lost_tail
step frozen_server
step server_stays_away
step plain_client
step eventually no_keeper_is_left
step tear_down
