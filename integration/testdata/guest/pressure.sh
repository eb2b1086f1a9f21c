# Copies /dev/vdb, several times the size of memory, through the page cache and a server in this guest.

set_up() {
	load_driver nbd
	dedupvol pool create /dev/vda
	serve
	mount_new ext4 disk 1G
}

flood() {
	grep MemTotal /proc/meminfo
	dd if=/dev/vdb of=disk/flood bs=1M iflag=direct conv=fsync
	umount disk
	grep VmHWM "/proc/$(</run/server.pid)/status"
	grep -x 'oom_kill 0' /proc/vmstat
}

# PR_SET_IO_FLUSHER shows as PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE in a thread's flags.
io_flusher() {
	local thread fields threads=0 flags=$((0x80000 | 0x100000))
	for thread in "/proc/$(</run/server.pid)"/task/*; do
		read -ra fields <"$thread/stat"
		(((fields[8] & flags) == flags)) || { echo "$thread has flags ${fields[8]}"; false; }
		threads=$((threads + 1))
	done
	echo "set on all $threads threads"
	((threads > 1))
	dedupvol detach disk
}

step set_up
step flood
step io_flusher
step tear_down
