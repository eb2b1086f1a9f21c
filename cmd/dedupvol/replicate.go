package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/link"
	"dedupvol/internal/service/pooldir"
)

func silenceFlag() cli.Flag {
	return textFlag("timeout", "give up when the other side has been silent for `TIME`, such as 90s (default: 10m)")
}

// silenceLimit returns the value of --timeout.
func (in *invocation) silenceLimit() (control.Timeout, error) {
	if !in.flags.IsSet("timeout") {
		return 0, nil
	}
	limit, err := time.ParseDuration(in.flags.String("timeout"))
	if err != nil || limit < time.Second {
		return 0, usagef("--timeout: %q is no time of a second or more: write one such as 90s or 2h", in.flags.String("timeout"))
	}
	return control.Timeout(limit / time.Second), nil
}

func replicateCommand() *command {
	return &command{
		name: "replicate", args: "[VOLUME...]", summary: "Bring volumes and their snapshots to or from another pool",
		about: "Name volumes or give --all, and give --to or --from. A PLACE is a pool directory, ssh://[USER@]HOST[:PORT][/POOL_DIRECTORY], " +
			"or exec:COMMAND, where COMMAND leads to `dedupvol remote`.\n\n" +
			"Only snapshots travel, and of their blocks only those that the destination holds nowhere. They arrive in a replica, " +
			"which is read-only until `dedupvol volume promote`. A run that was cut goes on when it is repeated. " +
			"A volume that both sides have changed is refused; the others go on, and the exit status is 1.",
		examples: []string{
			"dedupvol replicate --all --snapshot --to ssh://backup.example", "dedupvol replicate vm --from /mnt/usb/pool --verify",
		},
		flags: []cli.Flag{
			switchFlag("all", "take every volume of the source"),
			textFlag("to", "push to the pool at `PLACE`"),
			textFlag("from", "pull from the pool at `PLACE`"),
			switchFlag("snapshot", "first snapshot the volumes, at one instant"),
			textFlag("prefix", "put `PREFIX` before each volume's name at the destination"),
			switchFlag("prune", "delete at the destination the snapshots, and with --all the volumes, that the source has deleted"),
			switchFlag("verify", "then compare both sides by fingerprints, and exit with status 3 if they differ"),
			textFlag("rate", "send at most `SIZE` a second"),
			switchFlag("dry-run", "show how much would travel, and change nothing"),
			textFlag("peer-key-file", "open the other pool with the key in `FILE`, which is sent there if that side has no key and no server"),
			switchFlag("allow-plain", "let an encrypted pool's volumes go to a pool that is not encrypted"),
			silenceFlag(),
			switchFlag("forget", "only drop the place from the status and the metrics"),
		},
		run: replicate,
	}
}

func replicate(in *invocation) error {
	place, destination, err := in.place()
	if err != nil {
		return err
	}
	if in.flags.Bool("forget") {
		return forgetDestination(in, destination)
	}
	request, err := in.replication(destination)
	if err != nil {
		return err
	}
	if !in.client.Dir.HasPool() { // before ssh asks for a password
		_, err := call(in, control.Locate, control.None{})
		return cmp.Or(err, fault.ErrNoPool)
	}
	if request.Prune && !request.DryRun {
		if err := in.confirm("Delete at the destination what the source no longer has (--dry-run counts it)?"); err != nil {
			return err
		}
	}
	report, err := replicateWith(in, place, request)
	if !request.DryRun {
		if err := in.client.Dir.RecordReplication(destination, time.Now().UTC(), err, in.sealer()); err != nil {
			in.notef("`dedupvol status` will not show this run: %v", err)
		}
	}
	if err != nil && len(report.Volumes) == 0 {
		return err
	}
	return errors.Join(err, emit(in, report, func(w io.Writer, r pool.ReplicationReport) { printReplication(w, r, request) }))
}

// sealer returns what seals a text for the directory of an encrypted pool, and else nil. It
// asks for no passphrase: whoever would type one has seen the text.
func (in *invocation) sealer() func([]byte) ([]byte, error) {
	if !in.client.Dir.Encrypted() {
		return nil
	}
	client := in.client
	if !client.Options.Key.Required {
		client = deviceServer(client.Dir).client()
	}
	return func(text []byte) ([]byte, error) {
		sealed, err := control.SealText.Call(in.ctx, client, control.Text{Bytes: text}, nil)
		return sealed.Bytes, err
	}
}

// place reads --to or --from.
func (in *invocation) place() (link.Place, pooldir.Destination, error) {
	if in.flags.IsSet("to") == in.flags.IsSet("from") {
		return link.Place{}, pooldir.Destination{}, usagef("give either --to PLACE or --from PLACE")
	}
	direction := "to"
	if in.flags.IsSet("from") {
		direction = "from"
	}
	place, err := link.ParsePlace(in.flags.String(direction))
	if err != nil {
		err = usagef("--%s: %w", direction, err)
	}
	return place, pooldir.Destination{Place: place.String(), Direction: direction}, err
}

func (in *invocation) replication(d pooldir.Destination) (control.Replication, error) {
	on := in.flags.Bool
	switch {
	case len(in.args) == 0 && !on("all"):
		return control.Replication{}, usagef("VOLUME is missing: name some, or give --all")
	case len(in.args) > 0 && on("all"):
		return control.Replication{}, usagef("--all takes no volume")
	}
	timeout, err := in.silenceLimit()
	return control.Replication{Place: d.Place, Timeout: timeout, ReplicationRequest: pool.ReplicationRequest{
		Pull: in.flags.IsSet("from"), Volumes: in.args, All: on("all"), Snapshot: on("snapshot"), Prefix: in.flags.String("prefix"),
		Prune: on("prune"), Verify: on("verify"), DryRun: on("dry-run"), RateBytes: in.size("rate"),
	}}, err
}

// replicateWith returns when both sides have closed the pools that they opened.
func replicateWith(in *invocation, place link.Place, request control.Replication) (pool.ReplicationReport, error) {
	peer, err := link.Dial(in.ctx, place, in.client.Dir, request.Timeout.Duration(), func(line string) { in.notef("the other side says: %s", line) })
	if err != nil {
		return pool.ReplicationReport{}, err
	}
	if err := in.agreeOnEncryption(peer, request.Pull); err != nil {
		return pool.ReplicationReport{}, peer.Finish(in.ctx, err)
	}
	if err := peer.OpenBoth(in.ctx, func() error { return in.client.OpenToReplicate(in.ctx, request) }, in.client.Release); err != nil {
		return pool.ReplicationReport{}, errors.Join(peer.Finish(in.ctx, err), in.client.Release())
	}
	meter := in.newMeter()
	report, err := in.client.Replicate(in.ctx, peer.Ends, request, meter.update)
	report.ReceivedBytes += peer.GreetingBytes
	peer.Close() // so that the other side closes its pool while this one does
	released := in.client.Release()
	if len(report.Volumes) > 0 { // the run came to its end, so the other side needs no hurrying
		err = errors.Join(err, peer.Finish(in.ctx, nil))
	} else {
		err = peer.Finish(in.ctx, err)
	}
	meter.finish()
	return report, errors.Join(err, released)
}

func printReplication(w io.Writer, r pool.ReplicationReport, request control.Replication) {
	if len(r.Volumes) > 0 {
		row(w, "VOLUME", "NEW SNAPSHOTS", "PRUNED", "OUTCOME")
	}
	for _, v := range r.Volumes {
		outcome := "done"
		switch {
		case v.Error != "":
			outcome = "failed"
		case len(v.Differing) > 0:
			outcome = "differs"
		case request.DryRun:
			outcome = "planned"
		case request.Verify:
			outcome = "verified"
		}
		if v.Note != "" {
			outcome += ": " + v.Note
		}
		row(w, v.Name, strconv.Itoa(v.Snapshots), strconv.Itoa(v.Pruned), outcome)
	}
	if !request.DryRun {
		fmt.Fprintf(w, "sent %s and received %s\n", bytesText(r.SentBytes), bytesText(r.ReceivedBytes))
		return
	}
	fmt.Fprintf(w, "%s would travel\n", bytesText(r.PendingBytes))
	if request.Snapshot {
		fmt.Fprintln(w, "that leaves out what was written since the last snapshots, as a dry run takes none")
	}
}

func forgetDestination(in *invocation, d pooldir.Destination) error {
	others := slices.ContainsFunc(in.command.flags, func(f cli.Flag) bool {
		name := f.Names()[0]
		return in.flags.IsSet(name) && name != "forget" && name != d.Direction
	})
	if others || len(in.args) > 0 {
		return usagef("--forget takes only --to PLACE or --from PLACE")
	}
	err := in.client.Dir.ForgetReplication(d)
	if errors.Is(err, fs.ErrNotExist) {
		return fault.Newf(fault.ErrNotFound, "no replication %s %q is on record: `dedupvol status` lists the places", d.Direction, d.Place)
	} else if err != nil {
		return err
	}
	return emit(in, d, func(w io.Writer, d pooldir.Destination) {
		fmt.Fprintln(w, "forgot the replications", d.Direction, pathText(d.Place))
	})
}
