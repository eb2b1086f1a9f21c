// Command dedupvol-csi gives Kubernetes, or another CSI orchestrator, volumes on the node's dedupvol pool.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"dedupvol/csi/internal/driver"
	"dedupvol/csi/internal/machine"
	"dedupvol/csi/internal/service"
)

// version is set by the build.
var version = "devel"

const (
	exitFailed = 1
	exitUsage  = 2

	maxNodeIDBytes = 256 // CSI's limit
	maxSocketBytes = 107 // the kernel's limit
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	status := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}

// settings are what the command line says.
type settings struct {
	socket      string
	config      driver.Config
	pool        service.Client
	level       slog.Level
	showVersion bool
	adopt       string // the volume to adopt in place of serving, or ""
}

func run(ctx context.Context, arguments []string, stdout, stderr io.Writer) int {
	s, err := parse(arguments, stdout)
	switch {
	case errors.Is(err, flag.ErrHelp):
		return 0
	case err != nil:
		fmt.Fprintf(stderr, "dedupvol-csi: %v (see `dedupvol-csi --help`)\n", err)
		return exitUsage
	case s.showVersion:
		fmt.Fprintln(stdout, "dedupvol-csi", version)
		return 0
	}
	if s.adopt != "" {
		err = adopt(ctx, s, stdout)
	} else {
		err = serve(ctx, s, slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: s.level})))
	}
	if err != nil {
		fmt.Fprintf(stderr, "dedupvol-csi: %v\n", err)
		return exitFailed
	}
	return 0
}

func parse(arguments []string, help io.Writer) (s settings, err error) {
	flags := flag.NewFlagSet("dedupvol-csi", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	endpoint := flags.String("endpoint", os.Getenv("CSI_ENDPOINT"), "serve CSI at `unix:///PATH` (default: $CSI_ENDPOINT)")
	flags.StringVar(&s.config.NodeID, "node-id", "", "the `NAME` by which the orchestrator knows this node")
	flags.StringVar(&s.pool.Dir, "pool", cmp.Or(os.Getenv("DEDUPVOL_POOL"), "/var/lib/dedupvol"), "the pool directory `DIR` (default: $DEDUPVOL_POOL, or /var/lib/dedupvol)")
	flags.StringVar(&s.config.StateDir, "state-dir", "", "record the mounts in `DIR`, which must outlast the driver (default: mounts, beside the socket)")
	flags.BoolVar(&s.config.NodeExpansionOnly, "node-expansion-only", false, "do not offer ControllerExpandVolume, which Kubernetes cannot send to a volume's node")
	seconds := flags.Int("max-pause", 120, "fail a device when the server has been away for `N` seconds (default: 120)")
	flags.TextVar(&s.level, "log-level", slog.LevelInfo, "log from `LEVEL` up: debug, info (default), warn or error")
	flags.Func("adopt", "do not serve, but make the pool's `VOLUME` the driver's, as after a restore, and print its ID", func(volume string) error {
		if s.adopt = volume; volume == "" {
			return errors.New("name the volume")
		}
		return nil
	})
	flags.BoolVar(&s.showVersion, "version", false, "print the version")
	if err = flags.Parse(arguments); errors.Is(err, flag.ErrHelp) {
		fmt.Fprint(help, "Usage: dedupvol-csi --endpoint unix:///PATH --node-id NAME [--pool DIR]\n       dedupvol-csi --adopt VOLUME [--pool DIR]\n\n")
		flags.VisitAll(func(f *flag.Flag) {
			value, usage := flag.UnquoteUsage(f)
			fmt.Fprintf(help, "  %-26s %s\n", "--"+f.Name+" "+value, usage)
		})
	}
	socket, isUnix := strings.CutPrefix(*endpoint, "unix://")
	switch {
	case err != nil || s.showVersion:
		return s, err
	case flags.NArg() > 0:
		return s, fmt.Errorf("%q is no flag", flags.Arg(0))
	case s.pool.Dir == "":
		return s, errors.New("--pool: the directory is missing")
	case s.adopt != "":
		return s, nil
	case !isUnix || !filepath.IsAbs(socket):
		return s, fmt.Errorf("--endpoint: %q is not unix:///PATH", *endpoint)
	case len(socket) > maxSocketBytes:
		return s, fmt.Errorf("--endpoint: the path has %d bytes, and a socket's may have %d", len(socket), maxSocketBytes)
	case s.config.NodeID == "" || len(s.config.NodeID) > maxNodeIDBytes:
		return s, fmt.Errorf("--node-id: give the node's name, of at most %d bytes", maxNodeIDBytes)
	case *seconds < 1 || *seconds > 24*60*60:
		return s, fmt.Errorf("--max-pause: %d seconds is not between a second and a day", *seconds)
	}
	s.socket, s.pool.MaxPause, s.config.Version = socket, time.Duration(*seconds)*time.Second, version
	s.config.StateDir = cmp.Or(s.config.StateDir, filepath.Join(filepath.Dir(socket), "mounts"))
	return s, nil
}

func adopt(ctx context.Context, s settings, stdout io.Writer) error {
	id, err := driver.Adopt(ctx, s.pool, s.adopt)
	if err == nil {
		_, err = fmt.Fprintln(stdout, id)
	}
	return err
}

func serve(ctx context.Context, s settings, logger *slog.Logger) error {
	lock, err := lockDir(s.config.StateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	listener, err := listen(s.socket)
	if err != nil {
		return err
	}
	logger.Info("serving", "driver", driver.Name, "version", version, "socket", s.socket, "node", s.config.NodeID, "pool", s.pool.Dir)
	return driver.New(s.config, s.pool, machine.New()).Serve(ctx, listener, logger)
}

// lockDir keeps a second driver from working on the same mounts.
func lockDir(path string) (*os.File, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		dir.Close()
		return nil, fmt.Errorf("cannot lock %s, so another driver seems to use it: %w", path, err)
	}
	return dir, nil
}

// listen takes the place of a socket that a killed driver has left, and of nothing else.
// Whoever can connect can mount, so the socket is private to its owner.
func listen(path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := net.Dial("unix", path); err == nil {
			conn.Close()
			return nil, fmt.Errorf("another program listens at %s", path)
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	defer syscall.Umask(syscall.Umask(0o177))
	return net.Listen("unix", path)
}
