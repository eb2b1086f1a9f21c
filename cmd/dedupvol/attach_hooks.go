package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/awake"
	"dedupvol/internal/store/nbdclient"
)

// The systemd units run the program with one of these, followed by the flags of serve.
const (
	afterStartArgument = "__after-start"
	beforeStopArgument = "__before-stop"
)

// mayRestartArgument, followed by a server's process id, is how the package asks
// whether a restart would be only a pause for every client.
const mayRestartArgument = "__may-restart"

// deviceServer is a pool's server as an attached device needs it. It never opens
// the pool itself.
type deviceServer pooldir.Dir

func serverOf(pool string) attach.Server { return deviceServer(pool) }

func (s deviceServer) client() *control.Client {
	return &control.Client{Dir: pooldir.Dir(s), ServerOnly: true}
}

func (s deviceServer) Watch(ctx context.Context, t attach.Ticket, known attach.State) (attach.State, error) {
	return control.WatchDevice.Call(ctx, s.client(), control.DeviceWatch{ID: t.ID, Token: t.Token, Known: known}, nil)
}

func (s deviceServer) Connect(ctx context.Context, t attach.Ticket, socket string) (nbdclient.Negotiated, error) {
	connection, err := nbdclient.NegotiateUnix(ctx, socket, t.ExportName())
	if err != nil {
		return connection, err
	}
	if err := pooldir.Dir(s).CheckServerOf(connection.Socket); err != nil {
		return nbdclient.Negotiated{}, errors.Join(fmt.Errorf("connecting to %q: %w", socket, err), connection.Socket.Close())
	}
	return connection, nil
}

// runHook carries out what the program starts itself for, or has systemd start it
// for. It reports false for any other command line.
func runHook(ctx context.Context, p process, words []string) (status int, handled bool) {
	logger := slog.New(slog.NewTextHandler(p.stderr, nil))
	var err error
	switch {
	case len(words) == 3 && words[0] == attach.KeeperArgument:
		err = keepDevice(ctx, p, words[1], words[2], logger)
	case len(words) == 2 && words[0] == mayRestartArgument:
		err = mayRestart(ctx, words[1])
	case len(words) > 0 && (words[0] == afterStartArgument || words[0] == beforeStopArgument):
		line, _ := commands().parse(append([]string{"serve"}, words[1:]...)) // the server reports wrong flags
		var dir pooldir.Dir
		switch dir, err = line.poolDir(p); {
		case err != nil:
		case words[0] == afterStartArgument:
			return run(ctx, p, []string{"attach", "--all", "--pool", string(dir)}), true
		default:
			err = beforeStop(ctx, p, dir, logger)
		}
	default:
		return 0, false
	}
	if err != nil {
		fmt.Fprintf(escaping{p.stderr}, "dedupvol: %v\n", err)
		return exitFailed, true
	}
	return exitDone, true
}

func keepDevice(ctx context.Context, p process, device, token string, logger *slog.Logger) error {
	if p.beforeServing != nil {
		p.beforeServing() // the kernel needs a keeper to write memory out, as it does the server
	}
	// Rename the process, so that someone who kills the server by name spares the keeper.
	_ = os.WriteFile("/proc/self/comm", []byte(device+"-keeper"), 0o600)
	return attach.ThisHost(p.getenv("PATH")).Keep(ctx, device, token, serverOf, logger)
}

func mayRestart(ctx context.Context, pid string) error {
	command, commandErr := os.ReadFile("/proc/" + pid + "/cmdline")
	environment, environmentErr := os.ReadFile("/proc/" + pid + "/environ")
	if err := errors.Join(commandErr, environmentErr); err != nil {
		return err
	}
	line, _ := commands().parse(strings.Split(strings.TrimSuffix(string(command), "\x00"), "\x00")[1:])
	dir, err := line.poolDir(process{getenv: func(name string) string {
		_, rest, _ := strings.Cut("\x00"+string(environment), "\x00"+name+"=")
		value, _, _ := strings.Cut(rest, "\x00")
		return value
	}})
	if err != nil {
		return err
	}
	ctx, cancel := awake.WithTimeout(ctx, time.Minute)
	defer cancel()
	server := deviceServer(dir).client()
	if at, _ := control.Locate.Call(ctx, server, control.None{}, nil); at.Locked {
		return nil // it serves nobody
	} else if at.StartsLocked {
		return errors.New("after a restart the server would wait for `dedupvol pool unlock`")
	}
	clients, err := control.ListClients.Call(ctx, server, control.None{}, nil)
	if err != nil {
		clients, err = countedClients(ctx, server)
	}
	for _, c := range clients {
		if !c.Resumes {
			err = errors.Join(err, fmt.Errorf("%s has %s open, and might not outlive a restart", c.Client, c.Export))
		}
	}
	return err
}

// countedClients lists the exports in use at a server that is too old to name its clients.
func countedClients(ctx context.Context, server *control.Client) (clients []control.ClientInfo, err error) {
	volumes, volumesErr := control.ListVolumes.Call(ctx, server, control.None{}, nil)
	snapshots, snapshotsErr := control.ListSnapshots.Call(ctx, server, control.Export{}, nil)
	for _, v := range volumes {
		if v.Clients > 0 {
			clients = append(clients, control.ClientInfo{Export: v.Name, Client: "a client"})
		}
	}
	for _, s := range snapshots {
		if s.Clients > 0 {
			clients = append(clients, control.ClientInfo{Export: snapshotExport(s).String(), Client: "a client"})
		}
	}
	return clients, errors.Join(volumesErr, snapshotsErr)
}

// beforeStop does nothing unless the machine is shutting down. Any other stop is a
// pause for the devices.
func beforeStop(ctx context.Context, p process, dir pooldir.Dir, logger *slog.Logger) error {
	host := attach.ThisHost(p.getenv("PATH"))
	if !host.ShuttingDown(ctx) {
		return nil
	}
	return host.ReleaseAll(ctx, string(dir), func() (pids []int) {
		ctx, cancel := awake.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		clients, _ := control.ListClients.Call(ctx, deviceServer(dir).client(), control.None{}, nil) // a server that is gone has none
		for _, c := range clients {
			pids = append(pids, c.PID)
		}
		return pids
	}, logger)
}
