# What the guest's scripts share. The test sets KERNEL and BINARY.
PATH=${BINARY%/*}:$PATH
export DEDUPVOL_POOL=/run/pool
cd /run || exit
exec </dev/null # on a terminal, commands would ask questions

# pause SECONDS sleeps without starting a program, which is costly on an emulated processor.
mkfifo /run/silent
pause() { read -rt "$1" <>/run/silent || true; }

# step FUNCTION [ARGUMENT...] runs a function, in which any failing command is a failure, and reports it.
# After a failure the script ends.
step() {
	local began=$SECONDS status
	echo "BEGIN $*"
	(
		set -eEuo pipefail
		trap 'echo "failed: $BASH_COMMAND" >&2' ERR
		"$@"
	)
	status=$?
	echo "took $((SECONDS - began)) s"
	((status == 0)) || show_logs
	echo "END $status"
	((status == 0)) || exit
}

show_logs() {
	tail -n 30 /run/server.log /run/dedupvol-attached/*.log
	dmesg | tail -n 30
}

# refused WORD COMMAND... wants the command to fail and to say the word.
refused() {
	if "${@:2}" >/run/refusal 2>&1 || ! grep -qi -- "$1" /run/refusal; then
		echo "want '${*:2}' to fail and mention '$1'; it said:"
		cat /run/refusal
		return 1
	fi
}

load_driver() {
	local module
	for module in "$KERNEL/$1"/*; do busybox insmod "$module"; done
}

serve() {
	dedupvol serve "$@" >>/run/server.log 2>&1 &
	echo $! >/run/server.pid
	until [[ -S $DEDUPVOL_POOL/nbd.sock ]]; do
		kill -0 $!
		pause 0.1
	done
}

# stop_server SIGNAL
stop_server() {
	local server
	server=$(</run/server.pid)
	kill -"$1" "$server"
	while [[ -e /proc/$server/exe ]]; do pause 0.1; done
	rm -f "$DEDUPVOL_POOL/nbd.sock" # a killed server leaves it, and serve would take it for the new one
}

# eventually COMMAND... repeats a command until it succeeds. The limit only turns a hang into a failure.
eventually() {
	local deadline=$((SECONDS + 120))
	until "$@"; do
		((SECONDS < deadline)) || { echo "waited in vain for: $*"; return 1; }
		pause 0.2
	done
}

# says WORD COMMAND... wants the command to succeed and to say the word.
says() {
	local output
	output=$("${@:2}" 2>&1) && [[ $output == *"$1"* ]] || { echo "want '${*:2}' to mention '$1'; it said: $output"; return 1; }
}

tear_down() {
	stop_server TERM
	dedupvol check
}

make_fs() {
	case $1 in
	ext4) mkfs.ext4 -q -b 4096 "$2" ;;
	xfs) mkfs.xfs -q "$2" ;;
	btrfs) mkfs.btrfs -q "$2" ;;
	esac
}

# check_fs fails if there is anything to repair.
check_fs() {
	case $1 in
	ext4) e2fsck -fn "$2" ;;
	xfs) xfs_repair -n "$2" ;;
	btrfs) btrfs check "$2" ;;
	esac >/run/fsck.log 2>&1 || { cat /run/fsck.log; return 1; }
}

# mount_new FS VOLUME SIZE makes a volume with a file system, mounts it on /run/VOLUME, and sets $device.
mount_new() {
	dedupvol volume create "$2" --size "$3" >/dev/null
	device=$(dedupvol attach "$2")
	make_fs "$1" "$device"
	mount --mkdir -t "$1" "$device" "/run/$2"
}

# figure KEY prints an exact number from the pool's status.
figure() {
	dedupvol gc &>/run/gc.log || { cat /run/gc.log >&2; return 1; }
	dedupvol status --json | grep -o "\"$1\": *[0-9]*" | head -n 1 | tr -dc 0-9
}
