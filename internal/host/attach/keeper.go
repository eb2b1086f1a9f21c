package attach

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/awake"
	"dedupvol/internal/store/device"
)

const (
	redialInterval = 100 * time.Millisecond
	// answerTimeout is how long a server may take over one question.
	answerTimeout = 5 * time.Second
	// resizeTimeout is how long a request may take while its device grows.
	resizeTimeout = time.Minute
)

// A finalError is a reason why a device can never go on.
type finalError string

func (e finalError) Error() string { return string(e) }

const (
	errGone       finalError = "its volume was deleted or rolled back"
	errLostWrites finalError = "the server may have lost writes that it had answered"
	errShrunk     finalError = "its volume was shrunk"
)

// These errors mean that another program has ended the attachment.
var (
	errDisconnected  = errors.New("the device was disconnected")
	errFailedAlready = errors.New("the device was made to fail")
)

// keeper looks after one device.
type keeper struct {
	Host
	record record
	server Server
	logger *slog.Logger
	known  State
	// reachBytes is the export's size as the device's connection negotiated it. The device can
	// grow past that only on a new connection.
	reachBytes int64
	awaySince  time.Time // zero while the device is connected
	growing    atomic.Bool
}

// Keep is the main function of a keeper process. It returns when the device with that
// token is detached or has failed, or if it has a keeper already.
func (h Host) Keep(ctx context.Context, name, token string, serverOf func(pool string) Server, logger *slog.Logger) error {
	r, found := h.recorded(name)
	if !found || r.Token != token {
		return nil
	}
	var unlock func()
	// A command that looks whether there is a keeper holds the lock for a moment.
	if settle(ctx, time.Second, func() bool {
		unlock, _ = h.lockFile(keeperLock(r), tryLock)
		return unlock != nil
	}) != nil {
		return nil
	}
	defer unlock()
	k := keeper{Host: h, record: r, server: serverOf(r.Pool), logger: logger.With("device", r.Device), reachBytes: h.sizeBytes(name)}
	return k.run(ctx)
}

func keeperLock(r record) string { return r.Token + ".keeper" }

func (k *keeper) run(ctx context.Context) error {
	for ctx.Err() == nil {
		err := k.step(ctx)
		switch {
		case errors.Is(err, errFailedAlready):
			return nil
		case errors.Is(err, errDisconnected):
			return k.release(k.record)
		}
		if err != nil && k.awaySince.IsZero() {
			k.awaySince = time.Now()
			k.logger.Info("waiting for the server", "export", k.record.Export, "cause", err)
		}
		if !k.awaySince.IsZero() && time.Since(k.awaySince) > k.record.MaxPause && ctx.Err() == nil {
			if k.answersReads(ctx) { // only the control socket is out of reach
				k.awaySince = time.Now()
			} else {
				err = finalError(fmt.Sprintf("the server was away for more than %v", k.record.MaxPause))
			}
		}
		if reason, final := errors.AsType[finalError](err); final {
			k.logger.Error("the device has failed: unmount it, and attach it again", "export", k.record.Export, "cause", reason)
			return k.fail(k.record, reason)
		}
		if err != nil {
			k.known = State{}
			time.Sleep(redialInterval)
		}
	}
	return nil
}

// step waits for news from the server, and does the one thing that they call for.
func (k *keeper) step(ctx context.Context) error {
	asking, cancel := awake.WithTimeout(ctx, answerTimeout)
	state, err := k.record.watch(asking, k.server, k.known)
	cancel()
	r, found := k.reread(k.record)
	switch {
	case !found:
		return errDisconnected
	case r.Failure != "":
		return errFailedAlready
	}
	k.record = r
	shownBytes, wantedBytes := k.sizeBytes(r.name()), state.SizeBytes/r.BlockBytes*r.BlockBytes
	switch {
	case errors.Is(err, fault.ErrNotFound):
		return errGone
	case err != nil:
		return err
	case r.lostWrites(state.Continuity):
		return errLostWrites
	case state.SizeBytes < shownBytes:
		return errShrunk
	case !state.Connected && state.Rival != "":
		return finalError(state.Rival + " has begun to write its exclusive volume")
	case !state.Connected || wantedBytes > k.reachBytes:
		k.known = State{}
		return k.reconnect(ctx, state.Socket, shownBytes)
	}
	if !k.awaySince.IsZero() {
		k.logger.Info("resumed", "export", state.Name, "pause", time.Since(k.awaySince).Round(time.Millisecond))
	}
	k.known, k.awaySince = state, time.Time{}
	k.record = k.relink(ctx, r, state.Name, tryLock)
	// The size is read again once no growth is under way, so that none is done twice.
	if !k.growing.Load() && wantedBytes > k.sizeBytes(r.name()) {
		k.growing.Store(true)
		go k.grow(ctx, r, wantedBytes)
	}
	return nil
}

// reconnect offers the kernel a new socket. The next step learns from the server
// whether the kernel kept it.
func (k *keeper) reconnect(ctx context.Context, socket string, shownBytes int64) error {
	ctx, cancel := awake.WithTimeout(ctx, 2*answerTimeout)
	defer cancel()
	connection, err := k.record.dial(ctx, k.server, socket)
	if err != nil {
		return err
	}
	switch {
	case connection.SizeBytes < shownBytes:
		err = errShrunk
	case connection.ReadOnly() && !k.record.ReadOnly:
		err = errors.New("the server offers the volume read-only")
	default:
		k.reachBytes = connection.SizeBytes
		err = k.driver.reconnect(k.record.index(), k.record.backend(), connection.Socket)
	}
	connection.Socket.Close()
	if errors.Is(err, unix.EINVAL) {
		return errDisconnected
	}
	time.Sleep(redialInterval)
	return err
}

// grow runs beside the keeper's loop, since it waits for requests that may need a
// new socket first.
//
// While the driver resizes, it waits for all requests and accepts no other command, so if the server
// died just then it would wait for ever. Requests therefore get a timeout during the resize. Those
// under way must end first, since their short resend timer would count as that timeout.
func (k *keeper) grow(ctx context.Context, r record, sizeBytes int64) {
	defer k.growing.Store(false)
	k.setRequestTimer(r.name(), resizeTimeout) // most kernels first let the requests under way end
	_ = settle(ctx, resendInterval+time.Second, func() bool { return strings.Trim(k.attribute(r.name(), "inflight"), " 0") == "" })
	err := k.driver.resize(r.index(), r.backend(), sizeBytes, resizeTimeout)
	if k.holds(r) {
		k.setRequestTimer(r.name(), resendInterval)
	}
	if err != nil {
		k.logger.Warn("cannot grow the device", "export", r.Export, "error", err)
	} else {
		k.logger.Info("grown", "export", r.Export, "size_bytes", sizeBytes)
	}
}

// answersReads reports whether a read of the device gets through to a server.
func (k *keeper) answersReads(ctx context.Context) bool {
	path, length := k.record.Device, int(k.record.BlockBytes)
	return within(ctx, 2*time.Second, func() error {
		f, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECT, 0)
		if err != nil {
			return err
		}
		defer f.Close()
		_, err = f.ReadAt(device.AlignedBuffer(length), 0)
		return err
	}) == nil
}
