package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/service/content"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/send"
	"dedupvol/internal/store/device"
)

func sendCommand() *command {
	return &command{
		name: "send", args: "VOLUME@NEW URI", summary: "Copy a snapshot, or only its changes, to an NBD export",
		about: "The export may be of any server, and must be at least as large as the snapshot. " +
			"Holes are zeroed there, and it is flushed at the end. After a failure, run the same command again.\n\n" +
			"With --since, nothing is written unless the export holds the older snapshot. The check reads the blocks that tell that " +
			"from the pool's other snapshots and volumes, and a sample of the rest. Only --verify is sure to find a change that " +
			"something else made to the export.",
		examples: []string{
			"dedupvol snapshot send vm@monday nbd://backup.example/vm",
			"dedupvol snapshot send --since vm@monday vm@tuesday nbd://backup.example/vm",
		},
		flags: []cli.Flag{
			textFlag("since", "send only what differs from `VOLUME@OLD`, which the export must hold now"),
			switchFlag("verify", "afterwards compare the whole export with the snapshot; what its server reports as zeroes is not read"),
			switchFlag("force", "overwrite even a device of a pool that is not open, the snapshot's own volume, or a volume of this pool that is in use"),
		},
		run: sendSnapshot,
	}
}

// sendReport is the result of a send.
type sendReport struct {
	content.Copied
	Verified bool `json:"verified"`
}

// sending is one send under way.
type sending struct {
	recordedVolume string // the snapshot's volume, as the log has it
	in             *invocation
	uri            string
	snapshot, base control.Identity // base is zero for a full send
	log            *send.Log        // nil if none can be kept
}

func sendSnapshot(in *invocation) (err error) {
	s := sending{in: in, uri: in.args[1]}
	if !device.IsURI(s.uri) {
		return usagef("%q is not an NBD URI such as nbd://HOST/EXPORT or nbd+unix:///EXPORT?socket=PATH: for a file, use `dedupvol volume export`", s.uri)
	}
	if s.snapshot, err = call(in, control.Identify, in.export(0)); err != nil {
		return err
	}
	if in.flags.IsSet("since") {
		if s.base, err = call(in, control.Identify, control.ParseExport(in.flags.String("since"))); err != nil {
			return err
		}
	}
	if err := checkOutsidePool(in, s.uri); err != nil {
		return err
	}
	if err := s.confirmTarget(); err != nil {
		return err
	}
	copied, err := s.run()
	if err != nil {
		return err
	}
	return emit(in, sendReport{copied, in.flags.Bool("verify")}, func(w io.Writer, r sendReport) {
		done := "sent"
		if r.Verified {
			done = "sent and verified"
		}
		fmt.Fprintf(w, "%s %s: %s of data, %s zeroed\n", done, s.snapshot.Export, bytesText(r.DataBytes), bytesText(r.ZeroBytes))
	})
}

// confirmTarget checks the target and asks about it. Since the answer can take any
// time, it then checks again.
func (s *sending) confirmTarget() error {
	destination := control.Destination{Snapshot: s.snapshot.Export, URI: s.uri, Force: s.in.flags.Bool("force")}
	before, err := call(s.in, control.CheckDestination, destination)
	if err != nil || !s.in.asks() {
		return err
	}
	if err := s.in.confirm("Overwrite %s with %s?", s.uri, s.snapshot.Export); err != nil {
		return err
	}
	after, err := call(s.in, control.CheckDestination, destination)
	if err == nil && after.ID != before.ID {
		return fmt.Errorf("%s has come to mean another volume since this command began, and was left alone", s.uri)
	}
	return err
}

// recordedName returns a volume's name as the pool directory may keep it.
func (in *invocation) recordedName(name string) (string, error) {
	if name == "" || !in.client.Dir.Encrypted() {
		return name, nil
	}
	pseudonym, err := call(in, control.Pseudonym, control.Text{Bytes: []byte(name)})
	return string(pseudonym.Bytes), err
}

func (s *sending) run() (copied content.Copied, err error) {
	shipment := control.Shipment{
		Changes: control.Changes{Export: s.snapshot.Export, ID: s.snapshot.ID, Since: s.base.Export, SinceID: s.base.ID},
		Options: send.Options{Verify: s.in.flags.Bool("verify")},
	}
	baseVolume, err := s.in.recordedName(s.base.Volume)
	if err == nil {
		s.recordedVolume, err = s.in.recordedName(s.snapshot.Volume)
	}
	if err != nil {
		return copied, err
	}
	switch s.log, err = send.OpenLog(string(s.in.client.Dir), s.uri); {
	case errors.Is(err, send.ErrBusy):
		return copied, fmt.Errorf("cannot send to %s: %w", s.uri, err)
	case err != nil:
		s.in.notef("no record of sends can be kept: %v", err)
		shipment.Doubts.Anything = true
	default:
		defer s.log.Close()
		shipment.Doubts = s.log.Doubts(baseVolume, s.base.ID)
	}
	target, err := send.Dial(s.in.ctx, s.uri)
	if err != nil {
		return copied, err
	}
	defer target.Close()
	if err := s.checkNoPoolDevice(target); err != nil {
		return copied, err
	}
	meter := s.in.newMeter()
	target.Reached = func(m send.Milestone) {
		if m.Stage != send.Written {
			meter.finish()
			meter = s.in.newMeter()
			meter.label = string(m.Stage)
		}
		s.reached(m)
	}
	copied, err = s.in.client.Send(s.in.ctx, shipment, target, func(done, total int64) { meter.update(done, total) })
	if err == nil {
		err = target.Wait()
	}
	meter.finish()
	if err != nil {
		return copied, s.explain(target.Stage, err)
	}
	return copied, nil
}

// checkNoPoolDevice refuses a target that is a device of a pool, which only its
// label can show.
func (s *sending) checkNoPoolDevice(target *send.Target) error {
	if s.base.ID != "" { // the check of the base is stricter
		return nil
	}
	found, isDevice := target.PoolLabel()
	if !isDevice {
		return nil
	}
	// If the snapshot itself holds that device, the target is an earlier backup.
	if own, err := call(s.in, control.ReadLabel, s.snapshot); err != nil || own.PoolID == found.PoolID && own.DeviceName == found.DeviceName {
		return err
	}
	if !s.in.flags.Bool("force") {
		return fmt.Errorf("%s is the device %s of dedupvol pool %s: choose another export, or destroy that pool with --force", s.uri, found.DeviceName, found.PoolID)
	}
	return target.CheckNoOwner(s.in.ctx, s.in.client.Options.Logger)
}

func (s *sending) reached(m send.Milestone) {
	switch m.Stage {
	case send.ComparingBase:
		s.in.notef("earlier sends leave it in doubt whether the target holds %s, so all of it is compared first", s.base.Export)
	case send.Writing:
		s.record(func() error { return s.log.Writing(s.recordedVolume, s.base.ID, s.snapshot.ID, m) })
	case send.Written:
		s.record(func() error { return s.log.Written(s.snapshot.ID) })
	}
}

// record updates the log if it can: a full host disk must not stop a backup.
func (s *sending) record(update func() error) {
	if s.log == nil {
		return
	}
	if err := update(); err != nil {
		s.in.notef("this send cannot be recorded, so give the next one --verify: %v", err)
	}
}

// explain adds to a failure what the target holds now, and what to do.
func (s *sending) explain(stage send.Stage, err error) error {
	mismatch, differs := errors.AsType[send.MismatchError](err)
	switch {
	case differs && stage == send.Verifying:
		s.record(func() error { return s.log.Wrong(mismatch.Offset) })
		advice := "send again without --since"
		if s.base.ID == "" {
			advice = "it does not keep what is written, or something else writes to it"
		}
		return fmt.Errorf("%s is not a true copy of %s after the send: %w; %s", s.uri, s.snapshot.Export, err, advice)
	case differs:
		s.record(func() error { return s.log.Refused(mismatch.Offset) })
		return fmt.Errorf("%s does not hold the base %s: %w, so nothing was written; give --since the snapshot that it does hold, "+
			"repeat a send to it that was cut short, or leave out --since", s.uri, s.base.Export, err)
	case stage == send.Writing:
		return fmt.Errorf("%w; the target holds a mix of old and new until this send, or another with the same --since, succeeds", err)
	case stage == send.Verifying:
		return fmt.Errorf("%s was sent, but could not be verified: %w", s.snapshot.Export, err)
	}
	return err
}
