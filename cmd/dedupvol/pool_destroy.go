package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
)

func poolDestroyCommand() *command {
	return &command{
		name: "destroy", summary: "Destroy the pool with all its volumes and snapshots, and free its devices",
		about: "It erases the devices' labels, deletes the device files that lie inside the pool directory, and deletes the pool's records there. " +
			"That cannot be undone, and holds do not prevent it. It is no secure erase: the data's bytes stay on the devices.\n\n" +
			"It asks first on a terminal, and in a script it needs --yes. It is refused while the pool is open on any host, or a volume is attached. " +
			"A device of another pool, or one with no label, is never written to. If the command is cut short, run it again.",
		examples: []string{"dedupvol pool destroy", "dedupvol pool destroy --pool /srv/test-pool --yes"},
		flags:    []cli.Flag{switchFlag("force", "go on without the listed devices that cannot be read or belong to another pool")},
		run:      destroyPool,
	}
}

func destroyPool(in *invocation) error {
	dir := in.client.Dir
	if !in.asks() && !in.flags.Bool("yes") {
		return usagef("this destroys all data of the pool in %s: add --yes if you mean it", dir)
	}
	if err := dir.CheckHasPool(); err != nil {
		return err
	}
	lock, err := in.client.Claim(in.ctx)
	if err != nil {
		return err
	}
	defer lock.Release()
	if attached := in.host().List(string(dir)); len(attached) > 0 {
		return fault.Newf(pool.ErrBusy, "%s is still attached, and waits for the server: run `dedupvol detach` first", attached[0].Device)
	}
	// The lock is kept during the question, so that the answer is about this very pool.
	destroyed, err := lock.Destroy(in.flags.Bool("force"), func(paths []string) error {
		return in.confirm("Destroy the pool in %s, with all its volumes and snapshots, and erase %s?", dir, cmp.Or(strings.Join(paths, ", "), "no device"))
	})
	if err != nil {
		return err
	}
	in.warnAll(destroyed.Warnings)
	return emit(in, destroyed, func(w io.Writer, d pooldir.Destroyed) {
		fmt.Fprintf(w, "destroyed the pool in %s\n", pathText(string(dir)))
		for _, path := range d.Erased {
			fmt.Fprintln(w, "erased the label of", pathText(path))
		}
		for _, path := range d.Deleted {
			fmt.Fprintln(w, "deleted", pathText(path))
		}
	})
}
