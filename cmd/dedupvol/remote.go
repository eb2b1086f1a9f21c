package main

import (
	"errors"
	"io"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/link"
)

func remoteCommand() *command {
	return &command{
		name: "remote", summary: "Be the other end of a replication, on standard input and output",
		about: "`dedupvol replicate` runs this itself. To limit what an ssh key can do, make it the key's forced command in authorized_keys: " +
			"the pool and the limits then come from these flags alone.",
		examples: []string{"dedupvol remote --prefix web1. --append-only --quota 500G"},
		flags: []cli.Flag{
			textFlag("prefix", "reach only the volumes whose names begin with `PREFIX`, which the other side sees without it"),
			switchFlag("append-only", "let the other side add volumes and snapshots, but not read, change, rename or delete any"),
			switchFlag("read-only", "let the other side pull, and change nothing"),
			textFlag("quota", "let the volumes under the prefix hold at most `SIZE`"),
			silenceFlag(),
		},
		streamsData: func(process, []string) bool { return true },
		run:         serveRemote,
	}
}

func serveRemote(in *invocation) (err error) {
	request := control.Remote{RemoteLimits: pool.RemoteLimits{
		Prefix: in.flags.String("prefix"), AppendOnly: in.flags.Bool("append-only"), ReadOnly: in.flags.Bool("read-only"), QuotaBytes: in.size("quota"),
	}}
	request.Peer, _, _ = strings.Cut(in.getenv("SSH_CONNECTION"), " ")
	if request.AppendOnly && request.ReadOnly {
		return usagef("--append-only and --read-only together allow nothing: give one")
	}
	if request.Timeout, err = in.silenceLimit(); err != nil {
		return err
	}
	ends, err := link.Standard(in.stdin, in.stdout)
	if err != nil {
		return usageError{err}
	}
	defer ends.Close()
	key, err := ends.Greet(in.ctx, in.client.Dir, in.protection(), request.Timeout.Duration())
	if errors.Is(err, io.EOF) {
		return nil // the other side left without asking for anything, and reports why itself
	} else if err != nil {
		return err
	}
	if !key.IsZero() {
		in.client.Options.Key = pool.KeyOf(key)
	}
	if err := in.client.OpenToServeRemote(in.ctx, request); err != nil {
		return err
	}
	if err := ends.Opened(in.ctx, request.Timeout.Duration()); err != nil {
		return err
	}
	return in.client.ServeRemote(in.ctx, ends, request)
}
