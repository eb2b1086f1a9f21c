package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/service/server"
)

// childGrace is how long the command of --run has to end after SIGTERM.
const childGrace = 5 * time.Second

func serveCommand() *command {
	return &command{
		name: "serve", summary: "Serve the pool's volumes over NBD",
		about: "With no pool yet, it first makes one: the sparse files dev1 and dev2 in the pool directory, which share the " +
			"free space of its file system, and a thin volume called default, as large as both and at least 100 GiB.\n\n" +
			"Exports are named VOLUME and, read-only, VOLUME@SNAPSHOT. The empty name means the only volume, or else default. " +
			"The blocks changed since a snapshot are offered as the context qemu:dirty-bitmap:SNAPSHOT. " +
			"The URI is printed once clients can connect. SIGTERM or SIGINT stops the server cleanly.\n\n" +
			"An encrypted pool takes its key from --key-file, --key-command, the systemd credential dedupvol.key or the terminal. " +
			"With none of those, the server waits for `dedupvol pool unlock`. Given a key, the pool that it makes is encrypted.",
		examples: []string{
			"dedupvol serve",
			"dedupvol serve --run 'nbdcopy disk.img \"$uri\"'",
			"dedupvol serve --socket-group kvm",
			"dedupvol serve --listen :10809 --tls-certificates /etc/pki/dedupvol --tls-verify-peer",
		},
		flags: []cli.Flag{
			textFlag("socket", "put the NBD socket at `PATH` (default: nbd.sock in the pool directory)"),
			textFlag("socket-group", "let `GROUP` use the NBD socket, and so every volume unless there are access rules; the control socket and the devices stay private"),
			textFlag("socket-mode", "give the NBD socket the octal `MODE` (default: 600, or 660 with --socket-group)"),
			textFlag("listen", "also serve over TCP at `ADDR`: HOST:PORT, HOST for port 10809, or PORT for loopback"),
			textFlag("cache", "cache `SIZE` of metadata in memory (default: "+bytesText(pool.DefaultCacheBytes)+")"),
			textFlag("data-cache", "cache `SIZE` of the blocks of remote devices in memory, or 0 for none (default: "+bytesText(pool.DefaultDataCacheBytes)+", if there is one)"),
			textFlag("index-memory", "keep the deduplication index's filters within `SIZE`, at the cost of some duplicates (default: all that they need, about 256 MiB for each TiB)"),
			textFlag("run", "run the shell `COMMAND` with $uri, $unixsocket, $port and $DEDUPVOL_POOL set, then stop and exit with its status"),
			textFlag("metrics", "serve Prometheus metrics at `ADDR`: HOST:PORT, HOST for port 9809, or PORT for loopback"),
			textFlag("tls-certificates", "demand TLS at --listen, or without that at the socket, with server-cert.pem and server-key.pem from `DIR`"),
			switchFlag("tls-verify-peer", "demand client certificates signed by ca-cert.pem in that directory"),
			switchFlag("insecure", "allow --listen beyond loopback without TLS"),
			switchFlag("degraded", "with a device gone for good, serve read-only what can still be proved right"),
			textFlag("log-level", "log from `LEVEL` up: debug, info (default), warn or error"),
			textFlag("log-format", "write logs in `FORMAT`: text (default) or json"),
		},
		run: serve,
	}
}

func serve(in *invocation) error {
	f := in.flags
	if f.Bool("tls-verify-peer") && !f.IsSet("tls-certificates") {
		return usagef("--tls-verify-peer needs --tls-certificates DIR")
	}
	logger, err := newLogger(in)
	if err != nil {
		return err
	}
	config := server.Config{
		Dir: in.client.Dir, Listen: f.String("listen"), Metrics: f.String("metrics"),
		VerifyPeer: f.Bool("tls-verify-peer"), Insecure: f.Bool("insecure"),
		CacheBytes: in.size("cache"), Degraded: f.Bool("degraded"), Profiling: in.getenv("DEDUPVOL_PPROF") == "1",
		Logger: logger, Key: in.client.Options.Key, HoldsSecrets: in.holdsSecrets,
		AwaitsKey: !f.IsSet("run"), // whoever runs a command waits for its end
		Waiting: func(pid int) error {
			logger.Info("waiting for the process that has the pool open", "pid", pid)
			return nil
		},
	}
	for flag, path := range map[string]*string{"socket": &config.Socket, "tls-certificates": &config.TLSDir} {
		if f.IsSet(flag) {
			if *path, err = hostpath.Absolute(f.String(flag)); err != nil {
				return err
			}
		}
	}
	if config.Access, err = socketAccess(f); err != nil {
		return err
	}
	if config.DataCacheBytes, err = dataCacheBytes(in); err != nil {
		return err
	}
	if config.IndexBytes = in.size("index-memory"); f.IsSet("index-memory") && config.IndexBytes == 0 {
		return usagef("--index-memory: give more than 0, or leave it out for no cap")
	}
	if in.beforeServing != nil {
		in.beforeServing()
	}
	in.noteServicePool()
	return server.Run(in.ctx, config, func(ctx context.Context, at server.Addresses) error {
		if err := in.host().ReviveKeepers(ctx, string(config.Dir)); err != nil {
			logger.Warn("an attached device has no keeper, and will not resume", "error", err)
		}
		if f.IsSet("run") {
			return runCaptive(ctx, in, at)
		}
		if err := emit(in, at, func(w io.Writer, at server.Addresses) { fmt.Fprintln(w, at.URI) }); err != nil {
			logger.Warn("cannot print the URI", "error", err)
		}
		<-ctx.Done()
		return nil
	})
}

// dataCacheBytes turns --data-cache into pool.Options.DataCacheBytes.
func dataCacheBytes(in *invocation) (int64, error) {
	switch size := in.size("data-cache"); {
	case size == 0 && in.flags.IsSet("data-cache"):
		return pool.NoDataCache, nil
	case size > 0 && size < pool.MinDataCacheBytes:
		return 0, usagef("--data-cache: %s is too small: give at least %s, or 0 for no cache", bytesText(size), bytesText(pool.MinDataCacheBytes))
	case size > pool.MaxDataCacheBytes:
		return 0, usagef("--data-cache: %s is too large: give at most %s", bytesText(size), bytesText(pool.MaxDataCacheBytes))
	default:
		return size, nil
	}
}

func socketAccess(f *cli.Context) (access pooldir.SocketAccess, err error) {
	if f.IsSet("socket-mode") {
		mode, err := strconv.ParseUint(f.String("socket-mode"), 8, 9)
		if err != nil || mode&0o600 != 0o600 {
			return access, usagef("--socket-mode: %q is not an octal mode that lets the owner read and write, such as 660", f.String("socket-mode"))
		}
		access.Mode = os.FileMode(mode)
	}
	if f.IsSet("socket-group") {
		group, err := pooldir.LookupGroup(f.String("socket-group"))
		if err != nil {
			return access, fmt.Errorf("--socket-group: %w", err)
		}
		access.Group = &group
	}
	return access, nil
}

func newLogger(in *invocation) (*slog.Logger, error) {
	var level slog.Level
	if text := cmp.Or(in.flags.String("log-level"), "info"); level.UnmarshalText([]byte(text)) != nil {
		return nil, usagef("--log-level: %q is not debug, info, warn or error", text)
	}
	options := &slog.HandlerOptions{Level: level}
	switch format := in.flags.String("log-format"); format {
	case "", "text":
		return slog.New(slog.NewTextHandler(in.stderr, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(in.stderr, options)), nil
	default:
		return nil, usagef("--log-format: %q is not text or json", format)
	}
}

// runCaptive runs the command of --run, and returns its status as a shell would.
func runCaptive(ctx context.Context, in *invocation, at server.Addresses) error {
	child := exec.CommandContext(ctx, "/bin/sh", "-c", in.flags.String("run"))
	child.Stdin, child.Stdout, child.Stderr = in.stdin, in.stdout, in.stderr
	child.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "NOTIFY_SOCKET=") })
	port := ""
	if at.Port != 0 {
		port = strconv.Itoa(at.Port)
	}
	child.Env = append(child.Env, "uri="+at.URI, "unixsocket="+at.Socket, "port="+port, "DEDUPVOL_POOL="+string(in.client.Dir))
	child.Cancel = func() error { return child.Process.Signal(syscall.SIGTERM) }
	child.WaitDelay = childGrace
	if err := server.StartUnmarked(child); err != nil {
		return fmt.Errorf("starting the command of --run: %w", err)
	}
	*in.stdoutUsed = true
	exit, failed := errors.AsType[*exec.ExitError](child.Wait())
	if !failed {
		return nil
	}
	if status := exit.Sys().(syscall.WaitStatus); status.Signaled() {
		return exitStatus(128 + int(status.Signal()))
	}
	return exitStatus(exit.ExitCode())
}
