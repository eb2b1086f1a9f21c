package nbdserver

import (
	"errors"
	"fmt"
	"io"
	"syscall"

	"dedupvol/internal/nbd"
)

var (
	errUnknownCommand = fmt.Errorf("unknown command: %w", syscall.EINVAL)
	errBadFlag        = fmt.Errorf("a flag does not apply to the command: %w", syscall.EINVAL)
	errFlushRange     = fmt.Errorf("a flush takes no range: %w", syscall.EINVAL)
	errNoContext      = fmt.Errorf("block status needs a meta context and a length: %w", syscall.EINVAL)
	errPastEnd        = fmt.Errorf("the range passes the end of the export: %w", syscall.EINVAL)
	errWritePastEnd   = fmt.Errorf("the write passes the end of the export: %w", syscall.ENOSPC)
	errTooLong        = fmt.Errorf("the payload is over 32 MiB: %w", syscall.EINVAL)
	errChunksTooLong  = fmt.Errorf("the read is over 32 MiB: %w", syscall.EOVERFLOW)
	errReadOnly       = fmt.Errorf("the export is read-only: %w", syscall.EPERM)
)

// disk is an open export, with what was learnt of it on opening.
type disk struct {
	name          string
	export        Export
	size          int64
	readOnly      bool
	tryReader     TryReader   // may be nil
	tryWriter     TryWriter   // may be nil
	batchWriter   BatchWriter // may be nil
	guard         ChangeGuard // may be nil
	throttler     Throttler   // may be nil
	observer      Observer    // may be nil
	clientResumes bool
	changed       bool // set by the reader when it admits a change
}

func (c *connection) openDisk(name string) (*disk, error) {
	export, err := c.openExport(name)
	if err != nil {
		return nil, err
	}
	d := &disk{name: name, export: export}
	if d.size, err = export.Size(); err == nil && d.size < 0 {
		err = fmt.Errorf("export %q has a negative size", name)
	}
	if err != nil {
		if closer, ok := export.(io.Closer); ok {
			err = errors.Join(err, closer.Close())
		}
		return nil, err
	}
	if reporter, ok := export.(ReadOnlyReporter); ok {
		d.readOnly = reporter.ReadOnly()
	}
	d.tryReader, _ = export.(TryReader)
	d.tryWriter, _ = export.(TryWriter)
	d.batchWriter, _ = export.(BatchWriter)
	d.guard, _ = export.(ChangeGuard)
	d.throttler, _ = export.(Throttler)
	d.observer, _ = export.(Observer)
	if resumer, ok := export.(Resumer); ok {
		d.clientResumes = resumer.ClientResumes()
	}
	return d, nil
}

func (d *disk) flags(structured bool) nbd.ExportFlags {
	flags := nbd.ExportHasFlags | nbd.ExportFlush | nbd.ExportFUA
	if reporter, ok := d.export.(MultiConnReporter); !ok || reporter.MultiConn() {
		flags |= nbd.ExportMultiConn
	}
	if structured {
		flags |= nbd.ExportDF
	}
	if _, ok := d.export.(Cacher); ok {
		flags |= nbd.ExportCache
	}
	if d.readOnly {
		return flags | nbd.ExportReadOnly
	}
	if _, ok := d.export.(Trimmer); ok {
		flags |= nbd.ExportTrim
	}
	return flags | nbd.ExportWriteZeroes | nbd.ExportFastZero
}

// check is the one place where requests are validated.
func (c *connection) check(r request) error {
	allowed, pastEnd := nbd.FlagFUA, errPastEnd
	switch r.command {
	case CommandRead:
		if c.structured {
			allowed |= nbd.FlagDF
		}
	case CommandWrite:
		pastEnd = errWritePastEnd
	case CommandWriteZeroes:
		allowed, pastEnd = nbd.FlagFUA|nbd.FlagNoHole|nbd.FlagFastZero, errWritePastEnd
	case CommandBlockStatus:
		allowed |= nbd.FlagReqOne
	case CommandFlush, CommandTrim, CommandCache:
	default:
		return errUnknownCommand
	}
	switch {
	case c.refusing.Load():
		return errShuttingDown
	case r.flags&^allowed != 0:
		return errBadFlag
	case r.changes() && c.disk.readOnly:
		return errReadOnly
	case r.command == CommandFlush && (r.offset != 0 || r.length != 0):
		return errFlushRange
	case r.command == CommandBlockStatus && (len(c.contexts) == 0 || r.length == 0):
		return errNoContext
	case r.offset < 0 || r.offset > c.disk.size-r.length:
		return pastEnd
	case r.length > maxPayloadBytes && r.command == CommandRead && c.structured:
		return errChunksTooLong
	case r.length > maxPayloadBytes && (r.command == CommandRead || r.command == CommandWrite):
		return errTooLong
	case r.changes() && c.disk.guard != nil:
		return c.disk.guard.AllowChange()
	}
	return nil
}

// read fills p or fails: a short read must not expose what the buffer held before.
func (d *disk) read(p []byte, off int64) error {
	n, err := d.export.ReadAt(p, off)
	switch {
	case n == len(p) && errors.Is(err, io.EOF):
		return nil
	case n < len(p) && err == nil:
		return io.ErrUnexpectedEOF
	}
	return err
}

func (d *disk) write(p []byte, off int64) error {
	n, err := d.export.WriteAt(p, off)
	if n < len(p) && err == nil {
		return io.ErrShortWrite
	}
	return err
}
