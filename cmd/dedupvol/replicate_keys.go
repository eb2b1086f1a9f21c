package main

import (
	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/link"
	"dedupvol/internal/store/crypt"
)

// protection returns what `remote` says of its pool before it opens it. The opening then
// refuses a plain pool wherever this says anything but link.Plain.
func (in *invocation) protection() link.Protection {
	switch server, err := in.locateServer(); {
	case err == nil && server.Encrypted, err != nil && in.client.Options.Key.Required:
		return link.Encrypted
	case err != nil && in.client.Dir.Encrypted():
		in.holdsSecrets()
		return link.Locked
	}
	return link.Plain
}

// agreeOnEncryption gives the other side its key if it needs one, and refuses a run that would
// take volumes out of encryption unasked.
func (in *invocation) agreeOnEncryption(peer *link.Peer, pull bool) error {
	switch {
	case peer.Protection == link.Plain && in.flags.IsSet("peer-key-file"):
		return fault.Newf(pool.ErrNotEncrypted, "--peer-key-file was given, but the other pool is not encrypted")
	case peer.Protection == link.Locked:
		key, err := in.peerKey()
		if err == nil {
			err = peer.SendKey(in.ctx, key)
		}
		if err != nil {
			return err
		}
	}
	own, err := call(in, control.Locate, control.None{})
	source, destination := own.Encrypted, peer.Protection != link.Plain
	if pull {
		source, destination = destination, source
	}
	if err == nil && source && !destination && !in.flags.Bool("allow-plain") {
		return fault.Newf(pool.ErrNotEncrypted, "the source is encrypted and the destination is not, so the volumes would lie there in the clear: "+
			"make that pool with --encrypt, or accept this with --allow-plain")
	}
	return err
}

func (in *invocation) peerKey() (crypt.Secret, error) {
	if in.flags.IsSet("peer-key-file") {
		return in.readKeyFile(in.flags.String("peer-key-file"))
	}
	return in.askPassphrase("Passphrase of the other pool: ",
		fault.Newf(pool.ErrNoKey, "the other pool is encrypted, and has no server and no key: give its key with --peer-key-file FILE"))
}
