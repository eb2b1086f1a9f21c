# An encrypted pool under a real systemd: locked, and then with a credential. The test sets UNITS and NOISE.
. "${BASH_SOURCE%/*}/systemd-lib.sh"

set_up() {
	make_root
	cp "$NOISE" noise
	echo "a passphrase of some words" >pool.key
	install "$BINARY" usr/bin/dedupvol
	for unit in dedupvol.service dedupvol-attach.service; do
		sed 's|@BINDIR@|/usr/bin|' "$UNITS/$unit" >"etc/systemd/system/$unit"
	done
	power_on
}

starts_locked() {
	inside dedupvol pool create --encrypt --key-file /pool.key /dev/vda
	inside systemctl start dedupvol
	says Locked inside systemctl show -p StatusText dedupvol
	refused "pool unlock" inside dedupvol status
	inside sh -ec '
		dedupvol pool unlock --key-file /pool.key
		dedupvol volume create data --size 16M
		dedupvol attach data --at-boot'
}

# write_during COMMAND... begins a write to the attached device, which can end only after the command.
write_during() {
	inside dd if=/noise of=/dev/dedupvol/data bs=64k oflag=direct status=none &
	"$@"
	wait $!
	inside sh -ec 'dd if=/dev/dedupvol/data bs=1M count=1 iflag=direct status=none | cmp - /noise'
}

rides_through_a_locked_restart() {
	inside systemctl restart dedupvol
	write_during inside dedupvol pool unlock --key-file /pool.key
}

rides_through_with_a_credential() {
	# systemd mounts a credential in another namespace, and as a container's init it does not share /run itself.
	inside mount --make-shared /run
	inside sh -ec '
		systemd-creds encrypt --name=dedupvol.key /pool.key /etc/dedupvol.cred
		rm /pool.key
		mkdir -p /etc/systemd/system/dedupvol.service.d
		printf "[Service]\nLoadCredentialEncrypted=dedupvol.key:/etc/dedupvol.cred\n" >/etc/systemd/system/dedupvol.service.d/key.conf
		systemctl daemon-reload
		systemctl kill --kill-who=main --signal=KILL dedupvol'
	write_during true
	says AES-256-GCM inside dedupvol status
	power_off
}

step set_up
step starts_locked
step rides_through_a_locked_restart
step rides_through_with_a_credential
