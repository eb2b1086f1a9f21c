# A real systemd, as the first process of a namespace. Its root is a writable layer over the
# host's files, which outlasts each boot.
ROOT=/run/root
unset DEDUPVOL_POOL

# make_root makes that root, and changes into it.
make_root() {
	load_driver nbd
	load_driver overlay
	mkdir /run/upper /run/work $ROOT
	mount -t overlay -o lowerdir=/,upperdir=/run/upper,workdir=/run/work root $ROOT
	cd $ROOT
	# Nothing of the host's own setup is to run, and an emulated machine has no time for more.
	for dir in etc/systemd/system etc/udev/rules.d var/lib/dpkg var/lib/dedupvol usr/local/lib/systemd \
		usr/lib/systemd/system/{sysinit,multi-user,sockets,timers,local-fs}.target.wants; do
		mkdir -p "$dir" "/run/hidden/$dir"
		mount --bind "/run/hidden/$dir" "$dir"
	done
	find usr/lib/systemd/system-generators -mindepth 1 ! -name systemd-fstab-generator -delete
	find usr/lib/udev/rules.d -mindepth 1 ! -name 99-systemd.rules -delete
	rm -f usr/sbin/policy-rc.d etc/default/dedupvol etc/fstab
	mkdir var/lib/dpkg/{info,updates}
	touch var/lib/dpkg/status etc/fstab
	echo 0123456789abcdef0123456789abcdef >etc/machine-id
	ln -s ../systemd-{udevd,journald}.service usr/lib/systemd/system/sysinit.target.wants/
	ln -s ../remote-fs.target usr/lib/systemd/system/multi-user.target.wants/
}

# inside COMMAND... runs a command in the namespace.
inside() { nsenter -t "$(</run/init.pid)" -m -p -r -w env PATH=/usr/sbin:/usr/bin "$@"; }

is_up() { [[ $(inside systemctl is-system-running 2>/dev/null) =~ ^(running|degraded|maintenance)$ ]]; }

power_on() {
	unshare -pfm sh -c "
		mount -t proc proc $ROOT/proc && mount -t sysfs sys $ROOT/sys && mount --bind /dev $ROOT/dev && mount -t tmpfs run $ROOT/run &&
		exec chroot $ROOT env -i container=test /lib/systemd/systemd --unit=multi-user.target --show-status=no" >>/run/server.log 2>&1 &
	echo $! >/run/unshare.pid
	eventually grep -q . /proc/$!/task/$!/children
	tr -d ' ' </proc/$!/task/$!/children >/run/init.pid
	eventually is_up
	says running inside systemctl is-system-running
}

power_off() {
	inside systemctl poweroff || true # it may be killed before it has the answer
	eventually test ! -e "/proc/$(</run/unshare.pid)/exe"
	if compgen -G '/sys/block/nbd*/pid' || dmesg | grep 'I/O error'; then false; fi
}

show_logs() {
	inside systemctl --no-pager list-jobs
	journalctl --root=$ROOT --no-pager -n 70
	tail /run/server.log
	dmesg | tail -n 20
}
