// Package attach connects exports to the kernel's nbd driver, and keeps them
// connected.
//
// The kernel never dials, so each device has a keeper: a process that waits
// for the server whenever it is away, and then hands the kernel a new socket.
// Requests wait meanwhile. The keeper is not on the path of any request.
//
//   - A device only ever shows one content history, with every answered write.
//     Where the server cannot promise that, the device fails.
//   - No request waits much longer than the device's MaxPause for a server.
//   - A device is known by the identity of its volume, never by its name.
package attach

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/sys/unix"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/awake"
	"dedupvol/internal/store/nbdclient"
)

// DefaultMaxPause is how long a device waits for its server unless told otherwise.
const DefaultMaxPause = 2 * time.Minute

// ErrAttached means that the volume has a device already.
var ErrAttached = errors.New("attached already")

// Server is the server of one pool.
type Server interface {
	// Watch returns the state of a device's export once it is not the known one,
	// and after a few seconds anyway. Its error is fault.ErrNotFound if the
	// export is gone for good.
	Watch(ctx context.Context, t Ticket, known State) (State, error)
	// Connect opens the export at a socket, and ends the ticket's earlier connection.
	Connect(ctx context.Context, t Ticket, socket string) (nbdclient.Negotiated, error)
}

// Ticket is what a device gives the server in place of an export name. The server then
// either serves the very content that the device had, or refuses.
type Ticket struct {
	ID         string // of the volume or snapshot
	Token      string // tells this attachment from all others
	Continuity string // of the pool when the device was attached
}

const ticketPrefix = "/attach?" // no volume's name has a slash

// ExportName returns the NBD export name that stands for the ticket.
func (t Ticket) ExportName() string {
	return ticketPrefix + url.Values{"id": {t.ID}, "token": {t.Token}, "continuity": {t.Continuity}}.Encode()
}

// ParseTicket reads what ExportName wrote, and reports false for other names.
func ParseTicket(name string) (Ticket, bool) {
	query, found := strings.CutPrefix(name, ticketPrefix)
	values, err := url.ParseQuery(query)
	t := Ticket{values.Get("id"), values.Get("token"), values.Get("continuity")}
	return t, found && err == nil && t.Token != ""
}

// State is the server's view of a device and its export. It crosses the control socket
// between different releases, so its fields keep their names.
type State struct {
	Name       string
	SizeBytes  int64
	Continuity string
	Socket     string
	Connected  bool
	Rival      string // the other client that writes the volume, if that is exclusive
}

// Request says what to attach.
type Request struct {
	Pool, ID   string
	BlockBytes int64
	MaxPause   time.Duration
	Replica    bool // as in Attachment
}

// Attachment is an export that the kernel has open.
type Attachment struct {
	Device string `json:"device"`
	// Path is a link to Device that is named after the export.
	Path string `json:"path,omitempty"`
	// Export is the name that the server last gave.
	Export string `json:"export"`
	Pool   string `json:"pool"`
	// ID is the identity of the volume or snapshot, which a rename leaves alone.
	ID         string `json:"id,omitempty"`
	Socket     string `json:"socket,omitempty"`
	BlockBytes int64  `json:"block_bytes,omitempty"`
	// Replica says that the device was asked for by a replica's name, and goes by it. ID is the
	// snapshot that was its last then.
	Replica bool `json:"replica,omitempty"`
	// Failure says why the device answers every request with an error, if it does.
	Failure string `json:"failure,omitempty"`
}

// Called returns the device's name, given the name that the server has for its ID.
func (a Attachment) Called(export string) string {
	if a.Replica {
		export, _, _ = strings.Cut(export, "@")
	}
	return export
}

// Prepare loads the driver, or says everything that is missing.
func (h Host) Prepare(ctx context.Context) error {
	var missing []string
	if h.UID != 0 {
		missing = append(missing, "this needs root, so run it with sudo and name the pool with --pool")
	} else if !h.hasDriver() {
		_, _ = h.run(ctx, "modprobe", "nbd") // hasDriver below shows whether it worked
	}
	if !h.hasDriver() {
		missing = append(missing, "the kernel's nbd driver is not loaded (`modprobe nbd` loads it, where the kernel has it)")
	}
	if len(missing) > 0 {
		return fmt.Errorf("no kernel device can be used: %s", strings.Join(missing, "; "))
	}
	return nil
}

// CheckSectors refuses a size that is not whole sectors, since the kernel would
// leave out the rest.
func CheckSectors(export string, sizeBytes, blockBytes int64) error {
	rest := sizeBytes % blockBytes
	if rest == 0 {
		return nil
	}
	advice := fmt.Sprintf("grow it with `dedupvol volume resize %s --size %d`", export, sizeBytes-rest+blockBytes)
	if strings.Contains(export, "@") {
		advice = "attach a clone that is grown to whole sectors"
	}
	if rest%sectorBytes == 0 {
		advice = "leave out --block-size, or " + advice
	}
	return fmt.Errorf("sectors of %s would hide the last %s of %s: %s", fault.Size(blockBytes), fault.Size(rest), export, advice)
}

// Attach connects an export to a free device. If it has one already, it returns
// that with ErrAttached.
func (h Host) Attach(ctx context.Context, request Request, server Server) (Attachment, error) {
	r, err := h.connect(ctx, request, server)
	if err != nil && !errors.Is(err, ErrAttached) {
		return Attachment{}, err
	}
	if keeperErr := h.ensureKeeper(ctx, r); keeperErr != nil && err == nil {
		return Attachment{}, errors.Join(fmt.Errorf("starting the keeper of %s: %w", r.Device, keeperErr), h.release(r))
	}
	if err == nil {
		h.scanPartitions(r.name())
		r = h.relink(ctx, r, r.Export, waitForLock)
	}
	return r.Attachment, err
}

func (h Host) connect(ctx context.Context, request Request, server Server) (record, error) {
	unlock, err := h.lock(waitForLock)
	if err != nil {
		return record{}, err
	}
	defer unlock()
	r := record{
		Attachment: Attachment{Pool: request.Pool, ID: request.ID, BlockBytes: request.BlockBytes, Replica: request.Replica},
		Token:      rand.Text(), secret: rand.Text(), MaxPause: request.MaxPause,
	}
	asking, cancel := awake.WithTimeout(ctx, settleTimeout)
	defer cancel()
	state, err := r.watch(asking, server, State{})
	if err != nil {
		return r, err
	}
	r.Export, r.Socket, r.Continuity = r.Called(state.Name), state.Socket, state.Continuity
	if existing, found := h.inTheWay(r); found {
		return existing, fault.Newf(ErrAttached, "%s is attached already, as %s: use that device, or run `dedupvol detach %[2]s` first", r.Export, existing.Device)
	}
	if state.Rival != "" {
		return r, fmt.Errorf("%s is exclusive, and %s writes it: stop that client, or attach a snapshot", r.Export, state.Rival)
	}
	connection, err := r.dial(asking, server, state.Socket)
	if err != nil {
		return r, err
	}
	defer connection.Socket.Close()
	if err := CheckSectors(r.Export, connection.SizeBytes, r.BlockBytes); err != nil {
		return r, err
	}
	r.ReadOnly = connection.ReadOnly()
	unreserve, err := h.reserveBound()
	if err != nil {
		return r, err
	}
	index, err := h.driver.connect(connection, r.BlockBytes, r.MaxPause+kernelGrace, r.backend())
	unreserve()
	if err != nil {
		return r, fmt.Errorf("the nbd driver refused the device (%w): `dmesg` may say why", err)
	}
	name := fmt.Sprint("nbd", index)
	r.Device, r.PID = filepath.Join(h.Dev, name), h.connector(name)
	h.setRequestTimer(name, resendInterval)
	err = settle(ctx, settleTimeout, func() bool {
		_, err := os.Stat(r.Device)
		return err == nil && h.sizeBytes(name) == connection.SizeBytes
	})
	if err == nil {
		err = h.save(r)
	}
	if err != nil {
		return r, errors.Join(fmt.Errorf("%s did not come up (%w): `dmesg` may say why", r.Device, err), h.disconnect(r))
	}
	for _, old := range h.recordsOf(r.Pool) {
		if old.Export == r.Export && !h.holds(old) { // it failed, and this one replaces it
			h.drop(old)
		}
	}
	return r, nil
}

// inTheWay returns the device that shows the same volume. One that is about to
// fail over lost writes does not count.
func (h Host) inTheWay(r record) (record, bool) {
	for _, other := range h.recordsOf(r.Pool) {
		same := other.ID == r.ID || (other.ID == "" || other.Replica) && other.Export == r.Export
		if same && other.Failure == "" && !other.lostWrites(r.Continuity) {
			return other, true
		}
	}
	return record{}, false
}

// watch calls Server.Watch and checks the answer. The server may be another user's, and
// root must not put its words unchecked into paths, udev rules or a terminal.
func (r record) watch(ctx context.Context, server Server, known State) (State, error) {
	state, err := server.Watch(ctx, r.ticket(), known)
	if err != nil {
		return State{}, err
	}
	if err := CheckExportName(state.Name); err != nil {
		return State{}, finalError("the server gave its volume a bad name, " + strconv.Quote(state.Name))
	}
	if strings.ContainsFunc(state.Rival, unicode.IsControl) {
		state.Rival = strconv.Quote(state.Rival)
	}
	return state, nil
}

// CheckExportName refuses what is neither VOLUME nor VOLUME@SNAPSHOT. A name that passes
// has no character that is special in a path, a udev rule or a shell's command line.
func CheckExportName(name string) error {
	volume, snapshot, isSnapshot := strings.Cut(name, "@")
	if isSnapshot {
		return cmp.Or(pool.CheckName(volume), pool.CheckName(snapshot))
	}
	return pool.CheckName(volume)
}

// dial returns a connection on which the kernel's sends cannot block for ever.
func (r record) dial(ctx context.Context, server Server, socket string) (nbdclient.Negotiated, error) {
	connection, err := server.Connect(ctx, r.ticket(), socket)
	if err != nil {
		return connection, err
	}
	limit := unix.NsecToTimeval(int64(min(r.MaxPause, sendTimeout)))
	if err := unix.SetsockoptTimeval(int(connection.Socket.Fd()), unix.SOL_SOCKET, unix.SO_SNDTIMEO, &limit); err != nil {
		return connection, errors.Join(err, connection.Socket.Close())
	}
	return connection, nil
}

// scanPartitions has the kernel read the partition table, or forget it once the
// device is disconnected. A device without one is no failure.
func (h Host) scanPartitions(name string) {
	// The driver scans when the device is opened, unless it was loaded with max_part=0.
	if f, err := os.Open(filepath.Join(h.Dev, name)); err == nil {
		if len(h.partitions(name)) == 0 && h.connector(name) != "" {
			_ = unix.IoctlSetInt(int(f.Fd()), unix.BLKRRPART, 0)
		}
		f.Close()
	}
}

// AwaitSize returns once the devices of a volume that was resized show its size.
// A volume can shrink only while its server is away. Its device then fails at
// once, since the volume may have grown again by the time the server is back.
func (h Host) AwaitSize(ctx context.Context, poolDir, id string, sizeBytes int64, served bool) error {
	for _, r := range h.recordsOf(poolDir) {
		switch {
		case r.ID != id || r.Failure != "":
		case sizeBytes < h.sizeBytes(r.name()):
			if err := h.fail(r, errShrunk); err != nil {
				return fmt.Errorf("%s still stands for the volume as it was (%w): run `dedupvol detach --force %[1]s` as root", r.Device, err)
			}
		case served:
			if h.UID == 0 {
				_ = h.ensureKeeper(ctx, r) // the size shows whether there is one
			}
			if settle(ctx, resizeTimeout, func() bool { return h.sizeBytes(r.name()) >= sizeBytes }) != nil {
				return fmt.Errorf("%s does not show the new size yet: if `lsblk` never does, detach it and attach it again", r.Device)
			}
		}
	}
	return nil
}
